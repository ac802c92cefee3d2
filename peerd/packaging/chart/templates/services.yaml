apiVersion: v1
kind: Service
metadata:
  name: {{ include "cabdigest.name" . }}
  labels: {{- include "cabdigest.labels" . | nindent 4 }}
  annotations: {{- toYaml .Values.service.annotations | nindent 4 }}
spec:
  type: {{ .Values.service.type }}
  selector: {{- include "cabdigest.selector" . | nindent 4 }}
  ports:
    - {name: http, port: {{ .Values.service.port }}, targetPort: http}
---
# Apart from the one above, so that a load balancer never exposes it.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "cabdigest.name" . }}-purge
  labels: {{- include "cabdigest.labels" . | nindent 4 }}
spec:
  selector: {{- include "cabdigest.selector" . | nindent 4 }}
  ports:
    - {name: purge, port: 80, targetPort: 3129}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "cabdigest.name" . }}-siblings
  labels: {{- include "cabdigest.labels" . | nindent 4 }}
spec:
  clusterIP: None
  # A pod needs its siblings' purges to become ready, and needs its siblings again while it drains.
  publishNotReadyAddresses: true
  selector: {{- include "cabdigest.selector" . | nindent 4 }}
  ports:
    - {name: peerd, port: 3129}
