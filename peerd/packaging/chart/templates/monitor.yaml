{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "cabdigest.name" . }}
  labels:
    {{- include "cabdigest.labels" . | nindent 4 }}
    {{- with .Values.serviceMonitor.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  selector:
    matchLabels: {{- include "cabdigest.selector" . | nindent 6 }}
  endpoints:
    - {port: peerd, path: /metrics}
{{- end }}
