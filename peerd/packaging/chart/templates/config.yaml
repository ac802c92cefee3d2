{{- if eq (empty .Values.origin) (empty .Values.config) }}
{{- fail "give either --set origin=http://HOST:PORT, or your own nginx.conf or VCL with --set-file config=FILE" }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "cabdigest.name" . }}
  labels: {{- include "cabdigest.labels" . | nindent 4 }}
data:
  {{- $files := dict "peerd.conf" (include "cabdigest.peerdConf" .) }}
  {{- if eq .Values.proxy "nginx" }}
  {{- $_ := set $files "nginx.conf" (include "cabdigest.nginxConf" .) }}
  {{- else }}
  {{- $_ := set $files "main.vcl" (include "cabdigest.mainVcl" .) }}
  {{- $_ := set $files "site.vcl" (.Values.config | default "") }}
  {{- if .Values.origin }}{{ $_ := set $files "site.vcl" (include "cabdigest.varnishSite" .) }}{{ end }}
  {{- end }}
  {{- range $name, $text := .Values.configFiles }}
  {{- if hasKey $files $name }}{{ fail (printf "the chart writes %s itself; rename yours in configFiles" $name) }}{{ end }}
  {{- $_ := set $files $name $text }}
  {{- end }}
  {{- toYaml $files | nindent 2 }}
