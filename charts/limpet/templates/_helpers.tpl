{{/* Returns the prefix of every object's name. The StatefulSet's name, including "-nats", must fit in 52 characters. */}}
{{- define "limpet.prefix" -}}
{{- $name := ternary .Release.Name (printf "%s-limpet" .Release.Name) (contains "limpet" .Release.Name) -}}
{{- $name | replace "." "-" | trunc 47 | trimSuffix "-" -}}
{{- end }}

{{- define "limpet.image" -}}
{{- $message := "image.repository is required, because no Limpet image is published. Run `make dist`, load or push dist/images/*.tar, and install with --values dist/values-offline.yaml or --set image.repository=..." -}}
{{ required $message .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{/*
Returns a component's pod labels. Takes (list $ COMPONENT). They omit the version, so that a chart upgrade alone
restarts no pod.
*/}}
{{- define "limpet.podLabels" -}}
app.kubernetes.io/name: limpet
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{/* Returns the name and labels of a component's objects. Takes (list $ COMPONENT). */}}
{{- define "limpet.metadata" -}}
{{- $ := first . -}}
name: {{ include "limpet.prefix" $ }}-{{ last . }}
labels:
  {{- include "limpet.podLabels" . | nindent 2 }}
  app.kubernetes.io/version: {{ $.Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ $.Release.Service }}
  helm.sh/chart: {{ printf "%s-%s" $.Chart.Name $.Chart.Version | replace "+" "_" }}
{{- end }}

{{/*
Returns the fields that all pod specs share. Takes (list $ VALUES), where VALUES has the pod's scheduling settings.
*/}}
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

{{/* Returns the fields that all containers share. Takes the values that contain the container's resources. */}}
{{- define "limpet.containerSettings" -}}
terminationMessagePolicy: FallbackToLogsOnError
securityContext: {{- include "limpet.securityContext" (list . "securityContext") | nindent 2 }}
{{- with .resources }}
resources: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/*
Returns the annotations of a hook's pod, as a mapping. Sidecar injection is not inherited, because a sidecar keeps the
pod from completing.
*/}}
{{- define "limpet.hookPodAnnotations" -}}
{{- $inherited := dict -}}
{{- range $key, $value := .Values.podAnnotations -}}
{{- if or (not (contains "inject" $key)) (has $value (list "false" "disabled")) -}}
{{- $_ := set $inherited $key $value -}}
{{- end -}}
{{- end -}}
{{ merge (dict) (.Values.hookPodAnnotations | default dict) $inherited | toYaml }}
{{- end }}

{{/* Spreads a component's replicas across nodes where possible. Takes (list $ COMPONENT). */}}
{{- define "limpet.spread" -}}
topologySpreadConstraints:
  - maxSkew: 1
    topologyKey: kubernetes.io/hostname
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels: {{- include "limpet.podLabels" . | nindent 8 }}
{{- end }}

{{/*
Binds a component's service account to its ClusterRole in each watched namespace. Takes (list $ COMPONENT ANNOTATIONS).
*/}}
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

{{/*
Returns "true" if hooks are rendered. By default it is empty under `helm template`, because kubectl would run the
uninstall Job immediately.
*/}}
{{- define "limpet.hasHooks" -}}
{{- if or .Values.alwaysRenderHooks (lookup "v1" "Namespace" "" "kube-system") }}true{{ end -}}
{{- end }}
