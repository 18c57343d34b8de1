{{- /* Helm never upgrades a chart's crds/ directory, so these are templates. Each is annotated to survive uninstall. */}}
{{- if .Values.crds.install }}
{{- range $path, $_ := .Files.Glob "files/crds/*.yaml" }}
---
{{ $.Files.Get $path }}
{{- end }}
{{- end }}
