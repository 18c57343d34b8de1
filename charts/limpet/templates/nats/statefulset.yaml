{{- include "limpet.checkNats" . -}}
{{- if not .Values.nats.external.urls -}}
{{- $nats := list . "nats" -}}
{{- $name := printf "%s-nats" (include "limpet.prefix" .) -}}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "limpet.metadata" $nats | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  replicas: {{ .Values.nats.replicas }}
  podManagementPolicy: Parallel
  {{- if gt (int .Values.nats.replicas) 1 }}
  # Lets each server catch up before a rolling update restarts the next one.
  minReadySeconds: 10
  {{- end }}
  serviceName: {{ $name }}
  selector:
    matchLabels: {{- include "limpet.podLabels" $nats | nindent 6 }}
  template:
    metadata:
      labels: {{- include "limpet.podLabels" $nats | nindent 8 }}
      annotations:
        # Restarts the server when its configuration changes.
        checksum/config: {{ include "limpet.natsConfig" . | sha256sum | quote }}
        {{- with .Values.nats.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      automountServiceAccountToken: false
      {{- include "limpet.podSettings" (list . .Values.nats) | nindent 6 }}
      {{- include "limpet.spread" $nats | nindent 6 }}
      containers:
        - name: nats
          image: {{ .Values.nats.image | quote }}
          args: [--config, /etc/limpet/nats.conf]
          ports:
            - {name: client, containerPort: 4222}
            - {name: route, containerPort: 6222}
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            # NATS reads a variable's value as configuration, hence the inner quotes.
            - name: ROUTE_ADDRESS
              value: '"$(POD_NAME).{{ $name }}.{{ .Release.Namespace }}.svc:6222"'
          # The port opens once the history has been loaded. There is no later probe: NATS logs each probe as a TLS error,
          # which would hide real errors, and the port of an unresponsive server stays open anyway.
          startupProbe:
            tcpSocket: {port: client}
            periodSeconds: 1
            failureThreshold: 3600
          volumeMounts:
            - {name: config, mountPath: /etc/limpet, readOnly: true}
            - {name: data, mountPath: /data}
          {{- include "limpet.containerSettings" .Values.nats | nindent 10 }}
      volumes:
        - name: config
          projected:
            sources:
              - configMap: {name: {{ $name }}}
              # The operator creates this Secret, and the pod waits for it.
              - secret:
                  name: {{ include "limpet.prefix" . }}-operator
                  items:
                    {{- range list "accounts.conf" "ca.crt" "tls.crt" "tls.key" }}
                    - {key: {{ . }}, path: credentials/{{ . }}}
                    {{- end }}
  # Kubernetes keeps the claim when the StatefulSet is deleted, and a reinstall finds it by name.
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.nats.storage.className }}
        storageClassName: {{ . | quote }}
        {{- end }}
        resources:
          requests:
            storage: {{ .Values.nats.storage.size }}
{{- end }}
