{{- define "cabdigest.containerSecurity" -}}
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities: {drop: [ALL]}
{{- end }}

{{- define "cabdigest.sidecar" -}}
name: peerd
image: {{ .Values.images.peerd | quote }}
imagePullPolicy: {{ .Values.images.pullPolicy }}
restartPolicy: Always
args: [{{ .Values.proxy }}, /etc/peerd/config/peerd.conf]
env:
  - name: POD_NAME
    valueFrom: {fieldRef: {fieldPath: metadata.name}}
  - name: POD_IP
    valueFrom: {fieldRef: {fieldPath: status.podIP}}
  - name: ZONE
    valueFrom: {fieldRef: {fieldPath: "metadata.labels['topology.kubernetes.io/zone']"}}
ports:
  - {name: peerd, containerPort: 3129}
# No other probe: a failing one would take the proxy out of service.
startupProbe:
  httpGet: {path: /healthz, port: 3129}
  periodSeconds: 1
  failureThreshold: 600
lifecycle:
  preStop:
    exec:
      command:
        - sh
        - -c
        - |
          sleep {{ .Values.drain.delaySeconds }}
          {{- if gt (int .Values.drain.timeoutSeconds) 0 }}
          digestctl drain --timeout {{ .Values.drain.timeoutSeconds }} >/proc/1/fd/1 2>&1
          {{- end }}
          touch /run/peerd/drained
resources: {{- toYaml .Values.peerd.resources | nindent 2 }}
securityContext: {{- include "cabdigest.containerSecurity" . | nindent 2 }}
volumeMounts:
  - {name: socket, mountPath: /run/peerd}
  - {name: config, mountPath: /etc/peerd/config}
  - {name: secret, mountPath: /etc/peerd/secret}
  - {name: cache, mountPath: /var/lib/peerd, subPath: peerd}
  - {name: cache, mountPath: {{ .Values.cache.path }}, subPath: objects}
{{- end }}

{{- define "cabdigest.proxy" -}}
{{- $drainSeconds := add .Values.drain.delaySeconds .Values.drain.timeoutSeconds 5 -}}
name: {{ .Values.proxy }}
image: {{ get .Values.images .Values.proxy | quote }}
imagePullPolicy: {{ .Values.images.pullPolicy }}
{{- if eq .Values.proxy "nginx" }}
command:
  - nginx
  - -c
  - /etc/nginx/nginx.conf
  - -g
  - daemon off; load_module /usr/lib/nginx/modules/ngx_http_peerd_module.so;
{{- else }}
command:
  - varnishd
  - -F
  - -n/run/varnish
  - -f/etc/proxy/main.vcl
  - -pvcl_path=/etc/proxy:/etc/varnish
  - -ahttp=:{{ .Values.port }}
  - -smalloc,{{ .Values.cache.size }}
  {{- range .Values.varnishArgs }}
  - {{ quote . }}
  {{- end }}
{{- end }}
ports:
  - {name: http, containerPort: {{ .Values.port }}}
  - {name: siblings, containerPort: 3128}
# This holds back a new pod until it has applied the purges that it missed, and is then not run again.
startupProbe:
  httpGet: {path: /readyz, port: 3129}
  periodSeconds: 1
  failureThreshold: 600
readinessProbe:
  tcpSocket: {port: http}
  periodSeconds: 2
  timeoutSeconds: 2
lifecycle:
  preStop:
    exec:
      command:
        - sh
        - -c
        - for _ in $(seq {{ $drainSeconds }}); do [ -e /run/peerd/drained ] && break; sleep 1; done
resources: {{- toYaml .Values.resources | nindent 2 }}
securityContext: {{- include "cabdigest.containerSecurity" . | nindent 2 }}
volumeMounts:
  - {name: scratch, mountPath: /run, subPath: run}
  - {name: scratch, mountPath: /tmp, subPath: tmp}
  - {name: socket, mountPath: /run/peerd}
  - {name: cache, mountPath: {{ .Values.cache.path }}, subPath: objects}
  {{- if eq .Values.proxy "nginx" }}
  - {name: scratch, mountPath: /var/lib/nginx, subPath: nginx}
  {{- range $name := prepend (keys .Values.configFiles | sortAlpha) "nginx.conf" }}
  - {name: config, mountPath: /etc/nginx/{{ $name }}, subPath: {{ $name | quote }}}
  {{- end }}
  {{- else }}
  - {name: config, mountPath: /etc/proxy}
  {{- end }}
{{- end }}

{{- define "cabdigest.pod" -}}
metadata:
  labels:
    {{- include "cabdigest.labels" . | nindent 4 }}
    {{- with .Values.podLabels }}{{ toYaml . | nindent 4 }}{{ end }}
  annotations:
    checksum/config: {{ include (print $.Template.BasePath "/config.yaml") . | sha256sum }}
    kubectl.kubernetes.io/default-container: {{ .Values.proxy }}
    {{- with .Values.podAnnotations }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  automountServiceAccountToken: false
  enableServiceLinks: false
  terminationGracePeriodSeconds: {{ add .Values.drain.delaySeconds .Values.drain.timeoutSeconds 30 }}
  securityContext:
    runAsNonRoot: true
    runAsUser: {{ int .Values.user }}
    runAsGroup: {{ int .Values.user }}
    fsGroup: {{ int .Values.user }}
    fsGroupChangePolicy: OnRootMismatch
    seccompProfile: {type: RuntimeDefault}
    {{- if lt (int .Values.port) 1024 }}
    sysctls:
      - {name: net.ipv4.ip_unprivileged_port_start, value: "0"}
    {{- end }}
  initContainers:
    - {{ include "cabdigest.sidecar" . | nindent 6 | trim }}
  containers:
    - {{ include "cabdigest.proxy" . | nindent 6 | trim }}
  volumes:
    - {name: socket, emptyDir: {}}
    - {name: scratch, emptyDir: {}}
    - {name: config, configMap: {name: {{ include "cabdigest.name" . }}}}
    - {name: secret, secret: {secretName: {{ include "cabdigest.secretName" . }}, defaultMode: 0440}}
    {{- if not .Values.persistence.enabled }}
    - {name: cache, emptyDir: {}}
    {{- end }}
  imagePullSecrets: {{- toYaml .Values.images.pullSecrets | nindent 4 }}
  {{- range list "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" }}
  {{ . }}: {{- toYaml (get $.Values .) | nindent 4 }}
  {{- end }}
{{- end }}
