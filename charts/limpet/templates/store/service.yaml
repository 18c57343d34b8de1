{{- if include "limpet.storeService" . -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "limpet.metadata" (list . "store") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  selector: {{- include "limpet.podLabels" (list . "store") | nindent 4 }}
  ports:
    - {name: https, port: 443, targetPort: https}
{{- end }}
