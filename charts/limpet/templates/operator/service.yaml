apiVersion: v1
kind: Service
metadata:
  {{- include "limpet.metadata" (list . "operator") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  selector: {{- include "limpet.podLabels" (list . "operator") | nindent 4 }}
  ports:
    - {name: api, port: 8080, targetPort: api}
    # The same API on a second port, for a control plane that can reach only admission webhook ports, as is usual on EKS.
    - {name: api-alternate, port: 9443, targetPort: api-alternate, appProtocol: http}
    - {name: metrics, port: 8081, targetPort: metrics}
