{{/* Returns the host names of the bundled servers, one per line. Workers in other namespaces also use them. */}}
{{- define "limpet.natsHosts" -}}
{{- $name := printf "%s-nats" (include "limpet.prefix" .) -}}
{{- if eq (int .Values.nats.replicas) 1 -}}
{{ $name }}.{{ .Release.Namespace }}.svc
{{- else -}}
{{- range until (int .Values.nats.replicas) }}
{{ $name }}-{{ . }}.{{ $name }}.{{ $.Release.Namespace }}.svc
{{- end }}
{{- end }}
{{- end }}

{{- define "limpet.natsUrls" -}}
{{- $urls := list -}}
{{- range include "limpet.natsHosts" . | trim | splitList "\n" }}
{{- $urls = append $urls (printf "tls://%s:4222" .) }}
{{- end }}
{{- .Values.nats.external.urls | default $urls | join "," }}
{{- end }}

{{/* Converts a size, such as 1.5Gi, to bytes. */}}
{{- define "limpet.bytes" -}}
{{- $units := dict "M" 1e6 "G" 1e9 "T" 1e12 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 -}}
{{ mulf (regexFind "^[0-9.]+" .) (get $units (regexFind "[A-Za-z]+$" .)) | int64 }}
{{- end }}

{{/*
Returns the store limit in bytes. By default, NATS would use a fraction of the free space, which shrinks at every
restart.
*/}}
{{- define "limpet.natsStoreLimit" -}}
{{- $storage := .Values.nats.storage -}}
{{ mulf (include "limpet.bytes" ($storage.limit | default $storage.size)) (ternary 0.8 1.0 (empty $storage.limit)) | int64 }}
{{- end }}

{{/*
Returns the server configuration. It has no monitoring port, which would expose the connections and subscriptions to
anyone.
*/}}
{{- define "limpet.natsConfig" -}}
server_name: $POD_NAME
port: 4222
max_control_line: 16KB
ping_interval: "10s"
include "credentials/accounts.conf"
tls {
  cert_file: /etc/limpet/credentials/tls.crt
  key_file: /etc/limpet/credentials/tls.key
}
jetstream {
  store_dir: /data
  max_file_store: {{ include "limpet.natsStoreLimit" . }}
  {{- if .Values.nats.syncAlways }}
  sync_interval: always
  {{- end }}
}
{{- if gt (int .Values.nats.replicas) 1 }}
cluster {
  name: limpet
  port: 6222
  advertise: $ROUTE_ADDRESS
  no_advertise: true
  ping_interval: "2s"
  # A route must show a certificate of this CA, and only the servers have one.
  tls {
    cert_file: /etc/limpet/credentials/tls.crt
    key_file: /etc/limpet/credentials/tls.key
    ca_file: /etc/limpet/credentials/ca.crt
  }
  routes: [
    {{- range include "limpet.natsHosts" . | trim | splitList "\n" }}
    "nats://{{ . }}:6222"
    {{- end }}
  ]
}
{{- end }}
{{- end }}
