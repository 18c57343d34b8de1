{{- if .Values.networkPolicies.enabled -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "limpet.metadata" (list . "operator") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  podSelector:
    matchLabels: {{- include "limpet.podLabels" (list . "operator") | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    # Requests from the API server's proxy and from webhook senders come from addresses that the chart cannot know.
    - ports: [{port: api}, {port: api-alternate}]
    {{- with .Values.networkPolicies.metricsFrom }}
    - ports: [{port: metrics}]
      from: {{- toYaml . | nindent 8 }}
    {{- end }}
{{- if not .Values.nats.external.urls }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "limpet.metadata" (list . "nats") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  podSelector:
    matchLabels: {{- include "limpet.podLabels" (list . "nats") | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: client}]
      from:
        - podSelector:
            matchLabels: {{- include "limpet.podLabels" (list . "operator") | nindent 14 }}
        - namespaceSelector: {}
          podSelector:
            matchExpressions: [{key: limpet.dev/worker, operator: Exists}]
        {{- with .Values.networkPolicies.publishersFrom }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    - ports: [{port: route}]
      from:
        - podSelector:
            matchLabels: {{- include "limpet.podLabels" (list . "nats") | nindent 14 }}
{{- end }}
{{- end }}
