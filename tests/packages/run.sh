#!/usr/bin/env bash
# Installs the packages on booted Debian systems, and peers them as doc/install.md says.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
here=$(cd "$(dirname "$0")" && pwd)

usage() {
    cat <<'END'
Usage: tests/packages/run.sh CACHE RELEASE PACKAGES [TEST]...

Tests the .deb files in the directory PACKAGES on Debian RELEASE, such as trixie. Each node is a
fresh root that boots systemd, in namespaces that reach no other network. The directory CACHE keeps
the roots for later runs, and each node's log. TEST is as in Squid or Nginx.test_setup. Needs root.
END
}

# A minimal system with systemd, and the downloads that a node needs to install a proxy and peerd.
make_base() {
    local depends
    # shellcheck disable=SC2016 # these are dpkg's variables
    depends=$(dpkg-deb --show --showformat '${Depends}, ${Recommends}' "$packages"/cabdigest_*.deb)
    # shellcheck disable=SC2016 # the root's shell expands it
    "$here/../../m4/in-debian.sh" --cache "$cache" --keep "$roots/base" "$release" -- sh -ec '
        export DEBIAN_FRONTEND=noninteractive
        echo "APT::Install-Recommends false;" >/etc/apt/apt.conf.d/50minimal
        apt-get -qq update
        apt-get -qq install systemd systemd-sysv dbus iproute2 procps
        apt-get -qq install --download-only squid nginx
        apt-get -qq satisfy --download-only "varnish | vinyl-cache"
        apt-get -qq satisfy --download-only --install-recommends "$0"
        mkdir /var/cache/downloads
        cp /var/cache/apt/archives/*.deb /var/cache/downloads
        echo "Dir::Cache::Archives /var/cache/downloads;" >/etc/apt/apt.conf.d/50downloads
        : >/etc/machine-id
        : >/etc/resolv.conf
        rm -f /etc/hostname' "$depends" >"$roots/base.log"
}

if [ $# -lt 3 ]; then
    usage >&2
    exit 2
fi
mkdir -p "$1"
cache=$(realpath "$1")
release=$2
packages=$(realpath "$3")
roots=$cache/$release-roots
mkdir -p "$roots"
[ -d "$roots/base" ] || make_base

# Each node's systemd sees only a cgroup of its own, below this one.
cgroup=$(findmnt --noheadings --first-only --types cgroup2 --output TARGET)
cgroup=${cgroup:?this needs cgroup v2}$(sed -n 's/^0:://p' /proc/self/cgroup)/cabdigest-$$
mkdir "$cgroup"
trap 'find "$cgroup" -depth -type d -delete' EXIT

# Every process, mount and interface of the test ends with these namespaces.
ROOTS=$roots PACKAGES=$packages CGROUP=$cgroup PYTHONPATH=$here:$here/../scenario \
    unshare --net --mount --pid --fork --kill-child --mount-proc \
    python3 -B "$here/two_commands.py" --verbose "${@:4}"
