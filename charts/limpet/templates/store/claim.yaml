{{- $artifacts := include "limpet.artifacts" . | fromYaml -}}
{{- if and $artifacts.enabled (not $artifacts.bucket.url) -}}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "limpet.metadata" (list . "store") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
  annotations:
    # Like the history's claims, it outlasts an uninstall, and a reinstall finds it by name.
    helm.sh/resource-policy: keep
spec:
  accessModes: [ReadWriteOnce]
  {{- with $artifacts.storage.className | default .Values.nats.storage.className }}
  storageClassName: {{ . | quote }}
  {{- end }}
  resources:
    requests:
      storage: {{ $artifacts.storage.size }}
{{- end }}
