{{/* Returns one of a component's security contexts. Takes (list VALUES NAME). */}}
{{- define "limpet.securityContext" -}}
{{- $values := first . -}}
{{- $name := last . -}}
{{- $given := ternary $values (include "limpet.earlierSecurityContexts" . | fromYaml) (hasKey $values $name) -}}
{{ get $given $name | toYaml }}
{{- end }}

{{/*
Returns fallback security contexts. `helm upgrade --reuse-values` from a chart without these values does not apply their
defaults.
*/}}
{{- define "limpet.earlierSecurityContexts" -}}
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}
