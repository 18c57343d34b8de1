{{- $name := printf "%s-operator" (include "limpet.prefix" .) -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "limpet.metadata" (list . "operator") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
---
# The operator's permissions in the namespaces that it watches.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "limpet.metadata" (list . "operator") | nindent 2 }}
rules:
  - apiGroups: [limpet.dev]
    resources: [workflows, workers]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [limpet.dev]
    resources: [workerpools, triggers]
    verbs: [get, list, watch]
  - apiGroups: [limpet.dev]
    resources: [workflowtemplates]
    verbs: [get, list]
  - apiGroups: [limpet.dev]
    resources: [emissions]
    verbs: [list, watch, delete]
  - apiGroups: [limpet.dev]
    resources: [workflows/status, workerpools/status, workers/status, triggers/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [pods]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [get, create]
  - apiGroups: [resource.k8s.io]
    resources: [resourceclaims]
    verbs: [get]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [create, patch]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
{{- include "limpet.bindWhereServed" (list . "operator" dict) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "limpet.metadata" (list . "cluster-facts") | nindent 2 }}
rules:
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list, watch]
  - apiGroups: [resource.k8s.io]
    resources: [resourceslices]
    verbs: [list]
  - apiGroups: [authentication.k8s.io]
    resources: [tokenreviews]
    verbs: [create]
  - apiGroups: [authorization.k8s.io]
    resources: [subjectaccessreviews]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  {{- include "limpet.metadata" (list . "cluster-facts") | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ include "limpet.prefix" . }}-cluster-facts}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ .Release.Namespace | quote }}}
---
# Access to the operator's own Secret and its leader election Lease. RBAC cannot restrict `create` to a resource name.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "limpet.metadata" (list . "own-state") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
rules:
  {{- range $group, $resource := dict "" "secrets" "coordination.k8s.io" "leases" }}
  - apiGroups: [{{ $group | quote }}]
    resources: [{{ $resource }}]
    verbs: [create]
  - apiGroups: [{{ $group | quote }}]
    resources: [{{ $resource }}]
    resourceNames: [{{ $name }}]
    verbs: [get, update]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "limpet.metadata" (list . "own-state") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ include "limpet.prefix" . }}-own-state}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ .Release.Namespace | quote }}}
