#!/usr/bin/env bash
# The first process of run.sh's namespaces: starts a Kubernetes node, and then the tests.
set -euo pipefail
address=10.88.0.1
export KUBECONFIG=$PWD/kubeconfig

start() {
    "$@" >"/var/log/$1.log" 2>&1 &
}

wait_for() {
    for _ in $(seq 300); do
        "$@" >/dev/null 2>&1 && return
        sleep 1
    done
    tail -n 5 /var/log/*.log >&2
    echo "node.sh: waited in vain for: $*" >&2
    exit 1
}

for directory in /run /var/lib /var/log; do mount -t tmpfs tmpfs $directory; done
mount --make-rshared /
hostname node
ip link set lo up
ip link add cni0 type bridge
ip address add $address/24 dev cni0
ip link set cni0 up
ip route add default dev cni0 # so that a Service's address can be routed before it is translated

mkdir cni
cat >cni/10-bridge.conflist <<END
{"cniVersion": "0.4.0", "name": "pods", "plugins": [{"type": "bridge", "bridge": "cni0", "isDefaultGateway": true,
 "mtu": 1500, "ipam": {"type": "host-local", "subnet": "10.88.0.0/24", "gateway": "$address"}}]}
END
printf '#!/bin/sh\nexec runc --rootless=true "$@"\n' >rootless-runc
chmod +x rootless-runc
cat >containerd.toml <<END
version = 2
root = "$PWD/containerd"
[plugins."io.containerd.internal.v1.opt"]
path = "$PWD/opt"
[plugins."io.containerd.grpc.v1.cri"]
disable_cgroup = true
disable_apparmor = true
restrict_oom_score_adj = true
sandbox_image = "localhost/pause:1"
cni = {bin_dir = "/usr/lib/cni", conf_dir = "$PWD/cni"}
[plugins."io.containerd.grpc.v1.cri".containerd.runtimes.runc]
runtime_type = "io.containerd.runc.v2"
options = {BinaryName = "$PWD/rootless-runc"}
END
start containerd --config containerd.toml

token=$(openssl rand -hex 16)
echo "$token,admin,admin,system:masters" >tokens.csv
openssl genrsa -out accounts.key 2048 2>/dev/null
start etcd --data-dir /var/lib/etcd --unsafe-no-fsync
start kube-apiserver --etcd-servers http://127.0.0.1:2379 --cert-dir certs --advertise-address $address \
    --token-auth-file tokens.csv --service-account-{key,signing-key}-file=accounts.key \
    --service-account-issuer https://node --service-cluster-ip-range 10.96.0.0/24 \
    --endpoint-reconciler-type none --kubelet-preferred-address-types InternalIP
{
    kubectl config set-cluster node --server https://127.0.0.1:6443 --insecure-skip-tls-verify
    kubectl config set-credentials admin --token "$token"
    kubectl config set-context node --cluster node --user admin
    kubectl config use-context node
} >/dev/null
wait_for ctr version
for image in images/*.tar; do ctr --namespace k8s.io images import "$image" >/dev/null; done
wait_for kubectl get --raw /readyz

cat >kubelet.yaml <<END
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
featureGates: {KubeletInUserNamespace: true}
cgroupsPerQOS: false
enforceNodeAllocatable: []
failSwapOn: false
failCgroupV1: false
makeIPTablesUtilChains: false
localStorageCapacityIsolation: false
imageGCHighThresholdPercent: 100
evictionHard: {memory.available: 1Mi}
resolvConf: ""
clusterDNS: [$address]
clusterDomain: cluster.local
authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
END
cat >Corefile <<END
. {
    bind $address
    kubernetes cluster.local {
        kubeconfig $KUBECONFIG
    }
}
END
alone=(--kubeconfig "$KUBECONFIG" --leader-elect=false --secure-port 0)
start kube-controller-manager "${alone[@]}" --service-account-private-key-file accounts.key
start kube-scheduler "${alone[@]}"
start kubelet --kubeconfig "$KUBECONFIG" --config kubelet.yaml --node-ip $address
start kube-proxy --kubeconfig "$KUBECONFIG" --proxy-mode nftables --conntrack-max-per-core 0 \
    --conntrack-tcp-timeout-{established,close-wait}=0
start coredns -conf Corefile
wait_for kubectl wait --for condition=Ready node/node --timeout 1s

NODE_ADDRESS=$address PYTHONPATH=cluster /usr/bin/python3 -B -m unittest -v "${@:-test_chart}"
