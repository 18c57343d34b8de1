{{- if include "limpet.hasHooks" . -}}
{{- $metadata := include "limpet.metadata" (list . "remove-workers") -}}
{{- $hook := dict "helm.sh/hook" "post-delete" "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded,hook-failed" -}}
# The operator's RBAC objects are already deleted when the Job runs. These exist only for the duration of the Job.
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- $metadata | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
  annotations: {{- toYaml $hook | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- $metadata | nindent 2 }}
  annotations: {{- toYaml $hook | nindent 4 }}
rules:
  - apiGroups: [limpet.dev]
    resources: [workers]
    verbs: [list, delete]
{{- include "limpet.bindWhereServed" (list . "remove-workers" $hook) }}
{{- end }}
