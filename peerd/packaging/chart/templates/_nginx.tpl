{{- define "cabdigest.nginxSite" -}}
proxy_cache_path {{ .Values.cache.path }}/site levels=1:2 keys_zone=site:32m
    max_size={{ .Values.cache.size }} inactive=7d use_temp_path=off;
server {
    listen {{ .Values.port }};
    location / {
        proxy_pass {{ trimSuffix "/" .Values.origin }};
        proxy_http_version 1.1;
        proxy_ssl_server_name on;
        proxy_set_header Host $host;
        proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
        proxy_cache site;
        proxy_cache_key $scheme://$host$request_uri;
        proxy_cache_bypass $http_authorization;
        proxy_no_cache $http_authorization;
        proxy_cache_lock on;
        proxy_cache_revalidate on;
        proxy_cache_use_stale error timeout updating http_500 http_502 http_503 http_504;
    }
}
{{- end }}

{{/* The site's configuration, with peerd's lines included at the start of its http block. */}}
{{- define "cabdigest.nginxConf" -}}
{{- $site := .Values.config | default (include "cabdigest.nginxSite" .) }}
{{- $http := `(?m)^[^#\n]*?\bhttp\s*\{` }}
{{- if not (regexMatch $http $site) }}
{{- $main := "pid /run/nginx.pid;\nworker_processes 2;\nevents { worker_connections 4096; }" }}
{{- $site = printf "%s\nhttp {\n%s\n}" $main $site }}
{{- end }}
{{- regexReplaceAll $http $site "${0} include /run/peerd/proxy.conf;" }}
{{- end }}
