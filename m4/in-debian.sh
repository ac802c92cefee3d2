#!/usr/bin/env bash
# Runs a command on a copy of this tree, in a fresh root of a Debian release.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
top=$(cd "$(dirname "$0")/.." && pwd)

usage() {
    cat <<'EOF'
Usage: m4/in-debian.sh [OPTION]... RELEASE BOOTSTRAP-COMMAND...
       m4/in-debian.sh [OPTION]... RELEASE -- COMMAND...

Makes a root of RELEASE (such as bookworm, trixie or forky) with debootstrap, from this machine's Debian
mirror. Copies this tree into it, runs ./bootstrap or COMMAND there, and removes it. Needs root.

  --cache DIR   keep the base system and the downloaded packages in DIR, for later runs
  --bind DIR    mount DIR at the same path in the root, to pass files in or out; may be repeated
  --keep DIR    if the command succeeds, keep the root as DIR, which must not exist
EOF
}

die() {
    echo "in-debian.sh: $*" >&2
    exit 1
}

# mirror_of LABEL: the first of apt's sources that is Debian's archive of that name.
mirror_of() {
    # shellcheck disable=SC2016 # these are apt's variables
    apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' "Label: $1" | sed -n 1p
}

run_debootstrap() {
    echo "Making a root of Debian $release" >&2
    # An older debootstrap has no script for a later release, and all of Debian's are alike.
    local script=$release
    [ -e "/usr/share/debootstrap/scripts/$release" ] || script=sid
    # It mounts /proc in the root, which the namespace undoes however it ends.
    unshare --mount debootstrap --variant=minbase --include=ca-certificates "$release" "$root" \
        "$mirror" "$script" >"$work/debootstrap.log" 2>&1 || {
        tail "$work/debootstrap.log" >&2
        die "debootstrap could not make \"$release\""
    }
    rm -f "$root"/var/cache/apt/archives/*.deb
}

make_base() {
    local saved=$cache/$release.tar
    if [[ -n $cache && -f $saved ]]; then
        tar -C "$root" --numeric-owner -xpf "$saved"
        return
    fi
    run_debootstrap
    if [ -n "$cache" ]; then
        tar -C "$root" --numeric-owner -cf "$saved.$$" .
        mv "$saved.$$" "$saved"
    fi
}

# The root reaches the mirror as this machine does, and has the release's security updates.
configure_apt() {
    local security
    security=$(mirror_of Debian-Security)
    echo "deb $mirror $release main" >"$root/etc/apt/sources.list"
    if [[ -n $security && $release != sid && $release != unstable ]]; then
        echo "deb $security $release-security main" >>"$root/etc/apt/sources.list"
    fi
    apt-config dump Acquire::http Acquire::https >"$root/etc/apt/apt.conf.d/50host"
    echo force-unsafe-io >"$root/etc/dpkg/dpkg.cfg.d/unsafe-io" # nothing here outlives the run
    cp --dereference --remove-destination /etc/resolv.conf /etc/hosts "$root/etc/"
}

# Without what git ignores, so that nothing built here is used there. The tests need the history.
copy_tree() {
    local git=(git -c "safe.directory=$top" -C "$top")
    mkdir -p "$root$tree"
    {
        printf '.git\0'
        "${git[@]}" ls-files -z --cached --others --exclude-standard
    } | tar -C "$top" --null --ignore-failed-read -T - -cf - |
        tar -C "$root$tree" --no-same-owner -xf -
}

# This runs as the first process of new namespaces, so its mounts and children end with it.
enter() {
    local directory
    mount --bind "$root" "$root" # a command there can unshare its mounts only if / is a mount
    mount -t proc proc "$root/proc"
    mount --rbind /sys "$root/sys"
    mount --rbind /dev "$root/dev"
    mount -t tmpfs shm "$root/dev/shm"
    if [ -d "$top/../shared" ]; then
        mount --mkdir --bind -o ro "$top/../shared" "$root$tree/../shared"
    fi
    if [ -n "$cache" ]; then
        mkdir -p "$cache/$release-packages/partial"
        mount --bind "$cache/$release-packages" "$root/var/cache/apt/archives"
    fi
    for directory in "${binds[@]}"; do
        mount --mkdir --bind "$directory" "$root$directory"
    done
    local environment=(PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/root LANG=C.UTF-8) name
    for name in TERM http_proxy https_proxy no_proxy; do
        [ -z "${!name:-}" ] || environment+=("$name=${!name}")
    done
    chroot "$root" env -i -C "$tree" "${environment[@]}" "$@"
}

cache=
keep=
binds=()
while [[ ${1:-} == -* ]]; do
    case $1 in
    --cache)
        mkdir -p "${2:?--cache needs a directory}"
        cache=$(realpath "$2")
        ;;
    --bind)
        [ -d "${2:-}" ] || die "--bind needs a directory that exists"
        binds+=("$(realpath "$2")")
        ;;
    --keep)
        [ ! -e "${2:?--keep needs a directory}" ] || die "$2 exists already"
        keep=$(realpath "$2")
        ;;
    -h | --help)
        usage
        exit
        ;;
    *) die "there is no option $1; --help lists them" ;;
    esac
    shift 2
done
if [[ $# -lt 2 || ($2 == -- && $# -lt 3) ]]; then
    usage >&2
    exit 2
fi
release=$1
if [ "$2" = -- ]; then command=("${@:3}"); else command=(./bootstrap "${@:2}"); fi

[[ $release =~ ^[a-z]+$ ]] || die "\"$release\" is not the name of a release, such as trixie"
[ "$(id -u)" = 0 ] || die "run this as root"
command -v debootstrap >/dev/null || die "install debootstrap"
[ -e "$top/.git" ] || die "$top is not a git clone"
mirror=$(mirror_of Debian)
[ -n "$mirror" ] || die "apt knows no Debian mirror; add one, or run apt-get update"

work=$(mktemp -d "${TMPDIR:-/var/tmp}/cabdigest-$release.XXXXXX")
trap 'rm -rf --one-file-system "$work"' EXIT
root=$work/root
tree=/src/cabdigest
mkdir -m 755 "$root"

make_base
configure_apt
copy_tree
# The last exit keeps bash from replacing itself: it must stay to reap orphans.
unshare --mount --pid --ipc --fork --kill-child bash -ec \
    "$(declare -p root tree top cache release binds); $(declare -f enter); enter \"\$@\"; exit" \
    - "${command[@]}"
[ -z "$keep" ] || mv "$root" "$keep"
