{{- if include "limpet.hasHooks" . -}}
{{- $component := list . "remove-workers" -}}
# Deletes the workers, to free their GPUs. It runs after the operator is deleted, or the operator would replace them.
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "limpet.metadata" $component | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
  annotations:
    helm.sh/hook: post-delete
    helm.sh/hook-weight: "1"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  activeDeadlineSeconds: 120
  backoffLimit: 2
  # A failed Job is kept this long, so that its logs can be read.
  ttlSecondsAfterFinished: 600
  template:
    metadata:
      labels: {{- include "limpet.podLabels" $component | nindent 8 }}
      {{- with include "limpet.hookPodAnnotations" . | fromYaml }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      restartPolicy: Never
      serviceAccountName: {{ include "limpet.prefix" . }}-remove-workers
      {{- include "limpet.podSettings" (list . .Values) | nindent 6 }}
      containers:
        - name: remove-workers
          image: {{ include "limpet.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - remove-workers
            {{- range .Values.watchNamespaces }}
            - --watch-namespaces={{ . }}
            {{- end }}
          {{- include "limpet.containerSettings" .Values | nindent 10 }}
{{- end }}
