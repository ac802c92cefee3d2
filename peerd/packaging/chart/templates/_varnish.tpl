{{- define "cabdigest.varnishSite" -}}
{{- $origin := urlParse .Values.origin }}
{{- if ne $origin.scheme "http" }}
{{- fail "Varnish speaks no TLS to an origin: give an http:// origin, or set proxy=nginx" }}
{{- end -}}
vcl 4.1;
backend origin {
    .host = "{{ $origin.host }}";
}
{{- end }}

{{- define "cabdigest.mainVcl" -}}
vcl 4.1;
include "/run/peerd/proxy.conf";
include "/etc/proxy/site.vcl";
{{- end }}
