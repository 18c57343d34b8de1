{{/*
Returns the values under `artifacts`, as YAML. The defaults are repeated here, because `helm upgrade --reuse-values` from
a chart without these values does not apply them.
*/}}
{{- define "limpet.artifacts" -}}
{{- $values := dict
  "enabled" true
  "storage" dict
  "bucket" dict
  "quota" "1Ti"
  "keepUnreferenced" "1h"
  "resources" (dict "requests" (dict "cpu" "100m" "memory" "128Mi"))
-}}
{{- range $key, $value := .Values.artifacts | default dict -}}
{{- $_ := set $values $key $value -}}
{{- end -}}
{{- $_ := set $values "storage" (merge (dict) $values.storage (dict "size" "10Gi")) -}}
{{ toYaml $values }}
{{- end }}

{{/* Returns the name of the store's Service, or nothing if there is no store. */}}
{{- define "limpet.storeService" -}}
{{- if (include "limpet.artifacts" . | fromYaml).enabled }}{{ include "limpet.prefix" . }}-store{{ end -}}
{{- end }}

{{/*
Returns the store's scheduling and security settings, as YAML. With a volume it follows NATS, whose settings suit the
storage class. Rules about other pods are not inherited, because they would keep it away from NATS or the operator.
*/}}
{{- define "limpet.storePod" -}}
{{- $artifacts := include "limpet.artifacts" . | fromYaml -}}
{{- $model := ternary .Values.nats .Values (empty (or $artifacts.bucket.url .Values.nats.external.urls)) -}}
{{- $pod := pick $model "nodeSelector" "tolerations" "priorityClassName" "podAnnotations" "podSecurityContext" "securityContext" -}}
{{- $_ := set $pod "affinity" (pick ($model.affinity | default dict) "nodeAffinity") -}}
{{- range $key, $value := pick $artifacts "nodeSelector" "tolerations" "affinity" "priorityClassName" "podAnnotations" "resources" -}}
{{- if $value }}{{ $_ := set $pod $key $value }}{{ end -}}
{{- end -}}
{{ toYaml $pod }}
{{- end }}
