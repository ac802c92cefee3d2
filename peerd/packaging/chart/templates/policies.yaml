{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "cabdigest.name" . }}
  labels: {{- include "cabdigest.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "cabdigest.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: {{ .Values.port }}}]
    - ports: [{port: 3128}, {port: 3129}]
      from:
        - podSelector:
            matchLabels: {{- include "cabdigest.selector" . | nindent 14 }}
    {{- with .Values.networkPolicy.peerdFrom }}
    - ports: [{port: 3129}]
      from: {{- toYaml . | nindent 8 }}
    {{- end }}
{{- end }}
{{- if .Values.disruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "cabdigest.name" . }}
  labels: {{- include "cabdigest.labels" . | nindent 4 }}
spec:
  maxUnavailable: {{ .Values.disruptionBudget.maxUnavailable }}
  selector:
    matchLabels: {{- include "cabdigest.selector" . | nindent 6 }}
{{- end }}
