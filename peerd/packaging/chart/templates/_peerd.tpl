{{/* What `digestctl setup` writes, but a replaced pod refills from its siblings. */}}
{{- define "cabdigest.peerdConf" -}}
{{- $settings := dict
    "sibling-dns" (printf "http://%s-siblings.%s.svc:3129" (include "cabdigest.name" .) .Release.Namespace)
    "resolve-interval" 1
    "secret-file" "/etc/peerd/secret/secret"
    "purge-token-file" "/etc/peerd/secret/purge-token"
    "state-dir" "/var/lib/peerd/state"
    "strategy" "cab-fp"
    "collapse" 5
    "keep" "always"
    "packet-overhead" 104
    "purge-siblings" true
    "on-empty" "warm" }}
{{- if ne (toString .Values.generation) "" }}
{{- $_ := set $settings "generation" .Values.generation }}
{{- end }}
{{- range $key, $value := .Values.peerd.settings }}
{{- $_ := set $settings $key $value }}
{{- end }}
{{- range $key, $value := $settings }}
{{ $key }} = {{ include "cabdigest.scalar" $value }}
{{- end }}
{{- end }}
