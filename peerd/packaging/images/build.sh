#!/usr/bin/env bash
# Usage: [BASE=IMAGE] build.sh DIRECTORY [NAME...]
# Leaves peerd.tar, nginx.tar and varnish.tar there, for `docker load` or `ctr images import`.
# Without BASE it makes one from this machine's Debian mirror, so that it needs no registry.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
top=$here/../../..
mkdir -p "$1"
out=$(realpath "$1")
shift
[ $# -gt 0 ] || set -- peerd nginx varnish
version=$(sed -n 's/^appVersion: //p' "$here/../chart/Chart.yaml")
storage=${STORAGE:-$out/storage}

buildah() {
    command buildah --root "$storage" --runroot "$storage/run" "$@"
}

make_base() {
    local root=$out/root container
    [ "$(id -u)" = 0 ] || {
        echo "build.sh: run this as root, or name a Debian image in BASE" >&2
        exit 1
    }
    rm -rf --one-file-system "$root"
    # shellcheck disable=SC1091 # this machine's
    "$top/m4/in-debian.sh" --keep "$root" "$(. /etc/os-release && echo "$VERSION_CODENAME")" -- true
    rm -rf "${root:?}"/{src,dev/*,var/lib/apt/lists/*,usr/share/{doc,man,locale}/*}
    container=$(buildah from scratch)
    buildah add --quiet "$container" "$root" /
    buildah commit --quiet --rm "$container" "$base" >/dev/null
    rm -rf --one-file-system "$root"
}

base=${BASE:-localhost/cabdigest/base}
[ -n "${BASE:-}" ] || buildah inspect --type image "$base" >/dev/null 2>&1 || make_base

for name in "$@"; do
    image=localhost/cabdigest/$name:$version
    echo "Building $image" >&2
    buildah bud --isolation chroot --layers --build-arg "BASE=$base" --tag "$image" \
        --file "$here/$name.Containerfile" "$top" >"$out/$name.log" 2>&1 || {
        tail -n 20 "$out/$name.log" >&2
        exit 1
    }
    rm -f "$out/$name.tar"
    buildah push --quiet "$image" "docker-archive:$out/$name.tar:$image"
done
