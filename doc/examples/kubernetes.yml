# UNTESTED: this has never been run on a cluster. Take it as a starting point.
#
# nginx with peerd as a sidecar, for Kubernetes 1.29 or later. The pods find each other through a
# headless service. You supply:
#   - the image "cabdigest", in which `make install` has been run
#   - the ConfigMap "site", with the server block that nginx-by-configuration.md describes
#   - the secret:  kubectl create secret generic peerd --from-literal=secret=$(openssl rand -hex 32)
apiVersion: v1
kind: Service
metadata:
  name: peerd
spec:
  clusterIP: None
  selector: {app: cache}
  ports:
    - {name: peerd, port: 3129}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: peerd
data:
  peerd.conf: |
    sibling-dns = http://peerd:3129,proxy=3128
    secret-file = /etc/peerd-secret/secret
    state-dir = /var/cache/site/peerd
    nginx-cache-path = /var/cache/site/objects levels=1:2 keys_zone=site:100m max_size=10g
    nginx-cache-key = $scheme://$host$request_uri
    nginx-access-log = /run/peerd/access.log
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: cache
spec:
  serviceName: peerd
  replicas: 3
  selector:
    matchLabels: {app: cache}
  template:
    metadata:
      labels: {app: cache}
    spec:
      # peerd must be the user of nginx's workers, who alone may read the cache.
      securityContext: {runAsUser: 101, runAsGroup: 101, fsGroup: 101, runAsNonRoot: true}
      initContainers:
        - name: peerd
          image: cabdigest
          restartPolicy: Always # which makes it a sidecar
          command: [peerd, -c, /etc/peerd/peerd.conf, --listen, "$(POD_IP):3129"]
          env:
            - name: POD_IP
              valueFrom:
                fieldRef: {fieldPath: status.podIP}
          # No readiness probe: the proxy works without peerd, and should stay in service.
          startupProbe:
            httpGet: {path: /healthz, port: 3129}
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /healthz, port: 3129}
          resources:
            requests: {cpu: 50m, memory: 128Mi} # see performance.md
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: cache, mountPath: /var/cache/site}
            - {name: run, mountPath: /run/peerd}
            - {name: settings, mountPath: /etc/peerd}
            - {name: secret, mountPath: /etc/peerd-secret}
        - name: configure
          image: cabdigest
          command:
            - sh
            - -ec
            - |
              digestctl config nginx > /conf.d/peerd.conf
              sed -n 's/^#| //p' /conf.d/peerd.conf > /snippets/peerd.conf
              cp /site/*.conf /conf.d/
          volumeMounts:
            - {name: run, mountPath: /run/peerd}
            - {name: site, mountPath: /site}
            - {name: conf, mountPath: /conf.d}
            - {name: snippets, mountPath: /snippets}
      containers:
        - name: nginx
          image: nginxinc/nginx-unprivileged:1.22
          ports:
            - {name: http, containerPort: 8080}
            - {name: siblings, containerPort: 3128} # keep it inside the set, with a NetworkPolicy
          volumeMounts:
            - {name: cache, mountPath: /var/cache/site}
            - {name: run, mountPath: /run/peerd} # nothing here rotates the access log
            - {name: conf, mountPath: /etc/nginx/conf.d}
            - {name: snippets, mountPath: /etc/nginx/snippets}
      volumes:
        - {name: run, emptyDir: {}}
        - {name: conf, emptyDir: {}}
        - {name: snippets, emptyDir: {}}
        - {name: site, configMap: {name: site}}
        - {name: settings, configMap: {name: peerd}}
        - {name: secret, secret: {secretName: peerd, defaultMode: 0440}}
  volumeClaimTemplates:
    - metadata:
        name: cache
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 12Gi}
