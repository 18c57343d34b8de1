{{/* The start of every name. A StatefulSet's name, with "-nats", must fit in 52 characters. */}}
{{- define "limpet.prefix" -}}
{{- $name := ternary .Release.Name (printf "%s-limpet" .Release.Name) (contains "limpet" .Release.Name) -}}
{{- $name | replace "." "-" | trunc 47 | trimSuffix "-" -}}
{{- end }}

{{- define "limpet.image" -}}
{{- $message := "image.repository is required, because no Limpet image is published. Run `make dist`, load or push dist/images/*.tar, and install with --values dist/values-offline.yaml or --set image.repository=..." -}}
{{ required $message .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{/* Takes (list $ COMPONENT). Holds no version, so that a new chart alone restarts no pod. */}}
{{- define "limpet.podLabels" -}}
app.kubernetes.io/name: limpet
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{/* The name and labels of a component's objects. Takes (list $ COMPONENT). */}}
{{- define "limpet.metadata" -}}
{{- $ := first . -}}
name: {{ include "limpet.prefix" $ }}-{{ last . }}
labels:
  {{- include "limpet.podLabels" . | nindent 2 }}
  app.kubernetes.io/version: {{ $.Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ $.Release.Service }}
  helm.sh/chart: {{ printf "%s-%s" $.Chart.Name $.Chart.Version | replace "+" "_" }}
{{- end }}

{{/* What every pod's spec has in common. Takes (list $ VALUES), where VALUES say where it runs. */}}
{{- define "limpet.podSettings" -}}
enableServiceLinks: false
securityContext: {{- include "limpet.securityContext" (list (last .) "podSecurityContext") | nindent 2 }}
{{- with (first .).Values.imagePullSecrets }}
imagePullSecrets: {{- toYaml . | nindent 2 }}
{{- end }}
{{- range $field, $value := pick (last .) "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
{{- if $value }}
{{ dict $field $value | toYaml }}
{{- end }}
{{- end }}
{{- end }}

{{/* What every container has in common. Takes the values that hold its resources. */}}
{{- define "limpet.containerSettings" -}}
terminationMessagePolicy: FallbackToLogsOnError
securityContext: {{- include "limpet.securityContext" (list . "securityContext") | nindent 2 }}
{{- with .resources }}
resources: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* The annotations of a hook's pod, as a mapping. It inherits none that asks for a sidecar, which would keep it from ending. */}}
{{- define "limpet.hookPodAnnotations" -}}
{{- $inherited := dict -}}
{{- range $key, $value := .Values.podAnnotations -}}
{{- if or (not (contains "inject" $key)) (has $value (list "false" "disabled")) -}}
{{- $_ := set $inherited $key $value -}}
{{- end -}}
{{- end -}}
{{ merge (dict) (.Values.hookPodAnnotations | default dict) $inherited | toYaml }}
{{- end }}

{{/* Keeps a component's replicas on different nodes where it can. Takes (list $ COMPONENT). */}}
{{- define "limpet.spread" -}}
topologySpreadConstraints:
  - maxSkew: 1
    topologyKey: kubernetes.io/hostname
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels: {{- include "limpet.podLabels" . | nindent 8 }}
{{- end }}

{{/* Gives a component's account its ClusterRole in each namespace that is served. Takes (list $ COMPONENT ANNOTATIONS). */}}
{{- define "limpet.bindWhereServed" -}}
{{- $ := first . -}}
{{- $component := index . 1 -}}
{{- $annotations := last . -}}
{{- $name := printf "%s-%s" (include "limpet.prefix" $) $component -}}
{{- range $.Values.watchNamespaces | default (list "") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ if . }}RoleBinding{{ else }}ClusterRoleBinding{{ end }}
metadata:
  {{- include "limpet.metadata" (list $ $component) | nindent 2 }}
  {{- with . }}
  namespace: {{ . | quote }}
  {{- end }}
  {{- with $annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ $.Release.Namespace | quote }}}
{{- end }}
{{- end }}

{{/* Empty under `helm template`, whose output may go to kubectl, which would run the uninstall Job at once. */}}
{{- define "limpet.hasHooks" -}}
{{- if or .Values.alwaysRenderHooks (lookup "v1" "Namespace" "" "kube-system") }}true{{ end -}}
{{- end }}
