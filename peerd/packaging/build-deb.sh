#!/usr/bin/env bash
# Usage: peerd/packaging/build-deb.sh DIRECTORY
# Leaves in DIRECTORY the Debian packages for the release that this runs on. Debian's tools want
# debian/ at the top of the source, so they run on a copy of the tree, in DIRECTORY/source.
set -euo pipefail
top=$(cd "$(dirname "$0")/../.." && pwd)

die() {
    echo "build-deb.sh: $*" >&2
    exit 1
}

in_git() {
    git -c "safe.directory=$top" -C "$top" "$@"
}

# Whoever builds the packages maintains them. Without a name, it is the last commit's author.
maintainer() {
    local name email
    name=${DEBFULLNAME:-$(in_git config user.name || true)}
    email=${DEBEMAIL:-$(in_git config user.email || true)}
    if [[ -n $name && -n $email ]]; then
        echo "$name <$email>"
    else
        in_git log -1 --format='%an <%ae>'
    fi
}

# As in 0.1.0+git20260131.120000+deb13, so that a later commit or a later Debian is an upgrade.
version() {
    local upstream committed
    upstream=$(sed -n 's/^AC_INIT(\[cabdigest\], \[\([^]]*\)\].*/\1/p' "$top/configure.ac")
    committed=$(TZ=UTC in_git log -1 --format=%cd --date=format-local:%Y%m%d.%H%M%S)
    echo "$upstream+git$committed${VERSION_ID:++deb$VERSION_ID}"
}

copy_tree() {
    in_git ls-files -z --cached --others --exclude-standard |
        tar -C "$top" --null --ignore-failed-read -T - -cf - |
        tar -C "$source" --no-same-owner -xf -
}

write_debian_directory() {
    local debian=$source/debian
    cp -R "$top/peerd/packaging/debian" "$debian"
    {
        echo "Source: cabdigest"
        echo "Maintainer: $(maintainer)"
        cat "$debian/control.in"
    } >"$debian/control"
    cat >"$debian/changelog" <<END
cabdigest ($(version)) ${VERSION_CODENAME:-unstable}; urgency=medium

  * Build of commit $(in_git describe --always --dirty).

 -- $(maintainer)  $(in_git log -1 --format=%cD)
END
}

[ $# -eq 1 ] || die "usage: peerd/packaging/build-deb.sh DIRECTORY"
command -v dpkg-buildpackage >/dev/null || die "this needs Debian's dpkg-dev and debhelper"
[ -e "$top/.git" ] || die "$top is not a git clone, and the packages take their version from git"
# shellcheck source=/dev/null
. /etc/os-release

mkdir -p "$1"
output=$(realpath "$1")
source=$output/source
log=$output/build.log
rm -rf "$source"
rm -f "$output"/{cabdigest,libnginx-mod-http-peerd,varnish-vmod-peerd}_*
mkdir "$source"
copy_tree
write_debian_directory

echo "Building packages in $1/" >&2
if ! (cd "$source" && dpkg-buildpackage --build=binary --no-sign --no-pre-clean) >"$log" 2>&1; then
    tail -n 30 "$log" >&2
    die "the build failed; all of its output is in $log"
fi
rm -rf "$source"
ls "$1"/*.deb
