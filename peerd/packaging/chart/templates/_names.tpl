{{/* Short enough that a StatefulSet's pods and the services' suffixes fit in 63 characters. */}}
{{- define "cabdigest.name" -}}
{{ .Release.Name | trunc 48 | trimSuffix "-" }}
{{- end }}

{{- define "cabdigest.secretName" -}}
{{ .Values.existingSecret | default (include "cabdigest.name" .) }}
{{- end }}

{{- define "cabdigest.selector" -}}
app.kubernetes.io/name: cabdigest
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "cabdigest.labels" -}}
{{ include "cabdigest.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* A whole number from a values file is a float to Helm, which would print 2.0251225e+07. */}}
{{- define "cabdigest.scalar" -}}
{{ if kindIs "string" . }}{{ . }}{{ else if kindIs "bool" . }}{{ ternary "yes" "no" . }}{{ else }}{{ toJson . }}{{ end }}
{{- end }}
