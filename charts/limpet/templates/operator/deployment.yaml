{{- $operator := list . "operator" -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "limpet.metadata" $operator | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  # One replica is the leader at a time. Running steps continue during a failover.
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels: {{- include "limpet.podLabels" $operator | nindent 6 }}
  template:
    metadata:
      labels: {{- include "limpet.podLabels" $operator | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "limpet.prefix" . }}-operator
      {{- include "limpet.podSettings" (list . .Values) | nindent 6 }}
      {{- include "limpet.spread" $operator | nindent 6 }}
      containers:
        - name: operator
          image: {{ include "limpet.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [run]
          env:
            - name: LIMPET_POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            {{- $settings := dict
              "LIMPET_NAME" (printf "%s-operator" (include "limpet.prefix" .))
              "LIMPET_NAMESPACE" .Release.Namespace
              "LIMPET_WATCH_NAMESPACES" (join "," .Values.watchNamespaces)
              "LIMPET_NATS_URLS" (include "limpet.natsUrls" .)
              "LIMPET_NATS_CA" .Values.nats.external.ca
              "LIMPET_NATS_REPLICAS" (toString .Values.nats.replicas)
              "LIMPET_LOG_STORAGE" .Values.nats.logStorage
              "LIMPET_STORE_SERVICE" (include "limpet.storeService" .)
              "LIMPET_CERTIFICATE_LIFETIME" .Values.nats.certificateLifetime
              "LIMPET_AGENT_IMAGE" (include "limpet.image" .)
              "LIMPET_AGENT_PULL_POLICY" .Values.image.pullPolicy
              "LIMPET_SOFT_AFFINITY" (toString .Values.softAffinity)
              "LIMPET_REPLACE_LOST_AFTER" .Values.replaceLostWorkersAfter
              "LIMPET_TRACES_URL" .Values.traces.url
              "SSL_CERT_FILE" (and .Values.traces.caConfigMap "/etc/traces/ca.crt")
              "RUST_LOG" .Values.logLevel
            }}
            {{- with .Values.traces.headersSecret }}
            - name: OTEL_EXPORTER_OTLP_HEADERS
              valueFrom: {secretKeyRef: {name: {{ . | quote }}, key: headers}}
            {{- end }}
            {{- range $name, $value := $settings }}
            {{- if $value }}
            - {name: {{ $name }}, value: {{ $value | quote }}}
            {{- end }}
            {{- end }}
          ports:
            - {name: api, containerPort: 8080}
            - {name: api-alternate, containerPort: 9443}
            - {name: metrics, containerPort: 8081}
          # A replica is ready when it is connected to NATS and, if it is the leader, has recovered its runs.
          readinessProbe:
            httpGet: {port: metrics, path: /readyz}
            periodSeconds: 1
            timeoutSeconds: 3
            failureThreshold: 5
          livenessProbe:
            httpGet: {port: metrics, path: /livez}
            timeoutSeconds: 5
            failureThreshold: 6
          {{- include "limpet.containerSettings" .Values | nindent 10 }}
      {{- with .Values.traces.caConfigMap }}
          volumeMounts:
            - {name: traces, mountPath: /etc/traces, readOnly: true}
      volumes:
        - name: traces
          configMap: {name: {{ . | quote }}}
      {{- end }}
