{{- $kind := ternary "StatefulSet" "Deployment" .Values.persistence.enabled }}
apiVersion: apps/v1
kind: {{ $kind }}
metadata:
  name: {{ include "cabdigest.name" . }}
  labels: {{- include "cabdigest.labels" . | nindent 4 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ .Values.replicas }}
  {{- end }}
  selector:
    matchLabels: {{- include "cabdigest.selector" . | nindent 6 }}
  {{- if .Values.persistence.enabled }}
  serviceName: {{ include "cabdigest.name" . }}-siblings
  podManagementPolicy: Parallel
  volumeClaimTemplates:
    - metadata:
        name: cache
      spec:
        accessModes: [ReadWriteOnce]
        {{- if kindIs "string" .Values.persistence.storageClassName }}
        storageClassName: {{ quote .Values.persistence.storageClassName }}
        {{- end }}
        resources:
          requests: {storage: {{ quote .Values.persistence.size }}}
  {{- else }}
  # An old pod leaves only once a new one can take its objects.
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  {{- end }}
  template: {{- include "cabdigest.pod" . | nindent 4 }}
{{- with .Values.autoscaling }}
{{- if .enabled }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: {{ include "cabdigest.name" $ }}
  labels: {{- include "cabdigest.labels" $ | nindent 4 }}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: {{ $kind }}, name: {{ include "cabdigest.name" $ }}}
  minReplicas: {{ .minReplicas }}
  maxReplicas: {{ .maxReplicas }}
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: {{ .cpuUtilization }}}
{{- end }}
{{- end }}
