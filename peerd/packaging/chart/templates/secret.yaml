{{- if not .Values.existingSecret }}
{{- $name := include "cabdigest.name" . }}
{{- $existing := (lookup "v1" "Secret" .Release.Namespace $name).data | default dict }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  labels: {{- include "cabdigest.labels" . | nindent 4 }}
data:
  {{- range list "secret" "purge-token" }}
  {{ . }}: {{ get $existing . | default (randAlphaNum 48 | b64enc) }}
  {{- end }}
{{- end }}
