{{- $artifacts := include "limpet.artifacts" . | fromYaml -}}
{{- if $artifacts.enabled -}}
{{- $store := list . "store" -}}
{{- $name := include "limpet.storeService" . -}}
{{- $bucket := $artifacts.bucket -}}
{{- $pod := include "limpet.storePod" . | fromYaml -}}
{{- if and (not $bucket.url) (or $bucket.options $bucket.secret $bucket.ca) -}}
{{- fail "artifacts.bucket has settings, but no url" -}}
{{- end -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "limpet.metadata" $store | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  # One process counts the quotas and decides what is removed. Transfers wait while it restarts.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {{- include "limpet.podLabels" $store | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "limpet.podLabels" $store | nindent 8 }}
        {{- with $artifacts.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      {{- with $pod.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ $name }}
      automountServiceAccountToken: false
      {{- include "limpet.podSettings" (list . $pod) | nindent 6 }}
      containers:
        - name: store
          image: {{ include "limpet.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [store]
          {{- with $bucket.secret }}
          envFrom:
            - secretRef: {name: {{ . | quote }}}
          {{- end }}
          env:
            {{- $options := dict }}
            {{- range $key, $value := $bucket.options }}
            {{- $_ := set $options $key (toString $value) }}
            {{- end }}
            {{- $settings := dict
              "LIMPET_STORE_CAPACITY" (and (not $bucket.url) $artifacts.storage.size)
              "LIMPET_BUCKET_URL" $bucket.url
              "LIMPET_BUCKET_OPTIONS" (and $options (toJson $options))
              "LIMPET_BUCKET_CA" $bucket.ca
              "LIMPET_STORE_QUOTA" $artifacts.quota
              "LIMPET_STORE_QUOTAS" (and $artifacts.quotas (toJson $artifacts.quotas))
              "LIMPET_KEEP_UNREFERENCED" $artifacts.keepUnreferenced
              "RUST_LOG" .Values.logLevel
            }}
            {{- range $name, $value := $settings }}
            {{- if $value }}
            - {name: {{ $name }}, value: {{ $value | quote }}}
            {{- end }}
            {{- end }}
          ports:
            # The API server can reach this port even where it reaches only the ports of admission webhooks.
            - {name: https, containerPort: 9443}
          # It is ready even if its bucket is not, so that a waiting step can show the bucket's own error.
          readinessProbe:
            httpGet: {port: https, scheme: HTTPS, path: /livez}
            periodSeconds: 1
            timeoutSeconds: 3
            failureThreshold: 5
          livenessProbe:
            httpGet: {port: https, scheme: HTTPS, path: /livez}
            timeoutSeconds: 5
            failureThreshold: 6
          volumeMounts:
            - {name: credentials, mountPath: /etc/limpet, readOnly: true}
            {{- if not $bucket.url }}
            - {name: data, mountPath: /data}
            {{- end }}
          {{- include "limpet.containerSettings" $pod | nindent 10 }}
      volumes:
        # The operator creates this Secret, and the pod waits for it.
        - name: credentials
          secret:
            secretName: {{ include "limpet.prefix" . }}-operator
            items:
              {{- range list "store-key" "store.crt" "store.key" }}
              - {key: {{ . }}, path: {{ . }}}
              {{- end }}
        {{- if not $bucket.url }}
        - name: data
          persistentVolumeClaim: {claimName: {{ $name }}}
        {{- end }}
---
# It has no rights in the cluster. Workload identity binds the bucket's role to it.
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "limpet.metadata" $store | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
  {{- with $artifacts.serviceAccountAnnotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
