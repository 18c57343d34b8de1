{{- if not .Values.nats.external.urls -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "limpet.metadata" (list . "nats") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  {{- if gt (int .Values.nats.replicas) 1 }}
  # Clients and routes address each server by name, so that they can skip an unresponsive one.
  clusterIP: None
  publishNotReadyAddresses: true
  {{- end }}
  selector: {{- include "limpet.podLabels" (list . "nats") | nindent 4 }}
  ports:
    - {name: client, port: 4222, targetPort: client, appProtocol: tcp}
{{- end }}
