# nginx or varnish
proxy: nginx

# Give one of these two.
# The origin's URL, such as http://app:8080. The chart then writes the proxy's configuration.
origin: ""
# Your own nginx.conf, the inside of its http block, or your own VCL: --set-file config=FILE
config: ""
# Files that it includes, by name. They are put beside it.
configFiles: {}

# The port on which the proxy takes its clients' requests.
port: 8080

# A name for this version of the site. Copies are shared only within one.
generation: ""

replicas: 3
autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 8
  cpuUtilization: 70

cache:
  # In nginx's and Varnish's notation. With your own nginx.conf, its max_size counts instead.
  size: 512m
  # Where the cache's volume is mounted. Your own nginx.conf must keep its caches under it.
  path: /var/cache/nginx

# With claims the pods are a StatefulSet, and otherwise a Deployment with empty volumes.
persistence:
  enabled: false
  size: 1Gi
  storageClassName: null

drain:
  # How long a terminating pod serves before it drains, so that the Service has dropped it.
  delaySeconds: 5
  # How long it may then take to hand its objects to its siblings. With 0, it hands over none.
  timeoutSeconds: 120

# A Secret of your own with the keys "secret" and "purge-token". Otherwise the chart makes one.
existingSecret: ""

peerd:
  # Further lines of peerd.conf, such as zone-cost: 100. They replace the chart's.
  settings: {}
  resources:
    requests: {cpu: 50m, memory: 64Mi}

images:
  peerd: localhost/cabdigest/peerd:0.3.0
  nginx: localhost/cabdigest/nginx:0.3.0
  varnish: localhost/cabdigest/varnish:0.3.0
  pullPolicy: IfNotPresent
  pullSecrets: []

# The proxy's.
resources:
  requests: {cpu: 100m, memory: 128Mi}
varnishArgs: []

service:
  type: ClusterIP
  port: 80
  annotations: {}

networkPolicy:
  enabled: true
  # Who may reach peerd's port, for purges and metrics, besides the siblings.
  peerdFrom:
    - podSelector: {}

disruptionBudget:
  enabled: true
  maxUnavailable: 1

serviceMonitor:
  enabled: false
  labels: {}

# The user of both containers. peerd must be able to read and delete nginx's files.
user: 10001
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
topologySpreadConstraints: []
