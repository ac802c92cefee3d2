#!/usr/bin/env bash
# Usage: [KEEP_IMAGES=1] run.sh IMAGES [TEST...]
# Builds the images in the directory IMAGES, unless told to keep those that are there.
# Runs the chart's tests on a Kubernetes node of their own. It lives in new namespaces, as a user
# that owns nothing on this machine, so it reaches no network and changes no cgroup or sysctl.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
PATH=$PATH:/usr/sbin:/sbin
first_id=1000000000
life_s=3600

missing=()
for tool in etcd kube-{apiserver,controller-manager,scheduler,proxy} kubelet kubectl coredns helm \
    containerd ctr runc buildah busybox nft ip openssl /usr/lib/cni/bridge; do
    command -v "$tool" >/dev/null || missing+=("$tool")
done
if [ ${#missing[@]} -gt 0 ]; then
    echo "run.sh: these are missing: ${missing[*]}. doc/internals/testing.md says where to get them" >&2
    exit 1
fi
[ "$(id -u)" = 0 ] || {
    echo "run.sh: run this as root" >&2
    exit 1
}

[ -n "${KEEP_IMAGES:-}" ] || "$here/../../peerd/packaging/images/build.sh" "$1"

work=$(mktemp -d /var/tmp/cabdigest-cluster.XXXXXX)
unshare --user sleep $life_s &
holder=$!
trap 'kill $holder; rm -rf --one-file-system "$work"' EXIT

# The node's user may be unable to reach the tree, so it gets a copy of what it needs.
mkdir "$work/images"
cp "$1"/*.tar "$work/images"
shift
cp -R "$here" "$here/../../peerd/packaging/chart" "$work"

buildah=(buildah --root "$work/storage" --runroot "$work/storage/run" --storage-driver vfs)
container=$("${buildah[@]}" from scratch)
"${buildah[@]}" copy --quiet "$container" "$(command -v busybox)" /busybox
"${buildah[@]}" config --cmd '' --entrypoint "[\"/busybox\", \"sleep\", \"$life_s\"]" "$container"
"${buildah[@]}" commit --quiet "$container" "docker-archive:$work/images/pause.tar:localhost/pause:1" >/dev/null

chown -R $first_id:$first_id "$work"
echo "0 $first_id 65536" >/proc/$holder/uid_map
echo "0 $first_id 65536" >/proc/$holder/gid_map
timeout $life_s nsenter --user --target $holder --setuid 0 --setgid 0 \
    unshare --mount --net --pid --uts --ipc --fork --mount-proc --kill-child \
    env -i -C "$work" PATH="$PATH" HOME="$work" bash cluster/node.sh "$@"
