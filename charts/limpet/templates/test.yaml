{{- if include "limpet.hasHooks" . -}}
{{- $component := list . "test" -}}
apiVersion: v1
kind: Pod
metadata:
  {{- include "limpet.metadata" $component | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
    {{- with include "limpet.hookPodAnnotations" . | fromYaml }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  {{- include "limpet.podSettings" (list . .Values) | nindent 2 }}
  containers:
    - name: test
      image: {{ include "limpet.image" . | quote }}
      imagePullPolicy: {{ .Values.image.pullPolicy }}
      args: [check, "http://{{ include "limpet.prefix" . }}-operator:8080/v1/health"]
      {{- include "limpet.containerSettings" .Values | nindent 6 }}
{{- end }}
