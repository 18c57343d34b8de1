{{/* Rejects values with which NATS would start, but later fail in a way that is hard to diagnose or undo. */}}
{{- define "limpet.checkNats" -}}
{{- $nats := .Values.nats -}}

{{- /* The last third of the lifetime must cover the two minutes that a kubelet can take to mount the renewed certificate. */ -}}
{{- $now := now -}}
{{- if lt (sub (dateModify $nats.certificateLifetime $now | unixEpoch) (unixEpoch $now)) 600 -}}
{{- fail "nats.certificateLifetime must be at least 10m, or a certificate could expire before NATS loads the renewed one" -}}
{{- end -}}

{{- if not $nats.external.urls -}}
{{- $reserved := add (include "limpet.bytes" $nats.logStorage) (include "limpet.bytes" "256Mi") -}}
{{- if le (include "limpet.natsStoreLimit" . | int64) $reserved -}}
{{- fail (printf "nats.storage leaves no room for history: its limit, or 80%% of its size, must be above 256Mi for events plus nats.logStorage (%s)" $nats.logStorage) -}}
{{- end -}}

{{- /* The volume claims are kept on uninstall, so they reveal the previous number of servers even on a reinstall. */ -}}
{{- $claim := printf "data-%s-nats" (include "limpet.prefix" .) -}}
{{- $exists := list -}}
{{- range until 6 -}}
{{- $exists = append $exists (lookup "v1" "PersistentVolumeClaim" $.Release.Namespace (printf "%s-%d" $claim .) | empty | not) -}}
{{- end -}}
{{- $wasSingle := and (first $exists) (rest $exists | has true | not) -}}
{{- if or (index $exists (int $nats.replicas)) (and $wasSingle (gt (int $nats.replicas) 1)) -}}
{{- fail (printf "nats.replicas is %d, but the volume claims %s-* were made for another number of servers. Keep that number, or let all runs finish, uninstall, delete the claims and install again" (int $nats.replicas) $claim) -}}
{{- end -}}
{{- end -}}
{{- end }}
