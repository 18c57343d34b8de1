{{- $monitoring := .Values.monitoring -}}
{{- $metadata := include "limpet.metadata" (list . "operator") | fromYaml -}}
{{- $_ := set $metadata "namespace" .Release.Namespace -}}
{{- $_ := merge $metadata.labels $monitoring.labels -}}
{{- if $monitoring.serviceMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{- toYaml $metadata | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "limpet.podLabels" (list . "operator") | nindent 6 }}
  endpoints:
    # Keep each metric's namespace label, which is the namespace of the runs and not of the operator.
    - {port: metrics, honorLabels: true}
{{- end }}
{{- if $monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- toYaml $metadata | nindent 2 }}
spec: {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if $monitoring.dashboard }}
{{- $_ := set $metadata.labels "grafana_dashboard" "1" }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- toYaml $metadata | nindent 2 }}
data:
  limpet.json: {{ .Files.Get "files/dashboard.json" | quote }}
{{- end }}
