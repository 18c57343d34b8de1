{{- $prefix := include "limpet.prefix" . -}}
# The built-in admin role includes edit, and edit includes view.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "limpet.metadata" (list . "view") | nindent 2 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [limpet.dev]
    resources: [workflows, workflowtemplates, workerpools, workerpools/scale, workers, triggers, emissions]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "limpet.metadata" (list . "edit") | nindent 2 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [limpet.dev]
    resources: [workflows, workflowtemplates, workerpools, triggers, emissions]
    verbs: [create, update, patch, delete, deletecollection]
  - apiGroups: [limpet.dev]
    resources: [workerpools/scale]
    verbs: [update, patch]
  - apiGroups: [limpet.dev]
    resources: [workers]
    verbs: [update, patch, delete]
---
# Any authenticated user may reach these ports through the API server. A read also needs the token in the Workflow's status.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "limpet.metadata" (list . "reader") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
rules:
  - apiGroups: [""]
    resources: [services/proxy]
    resourceNames: ["{{ $prefix }}-operator:api", "{{ $prefix }}-operator:api-alternate"]
    verbs: [get]
  {{- with include "limpet.storeService" . }}
  # Each request to the store also needs a grant, which the operator signs.
  - apiGroups: [""]
    resources: [services/proxy]
    resourceNames: ["https:{{ . }}:https"]
    verbs: [get, create, update]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "limpet.metadata" (list . "reader") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $prefix }}-reader}
subjects:
  - {apiGroup: rbac.authorization.k8s.io, kind: Group, name: "system:authenticated"}
