#!/bin/sh
# Usage: packages.sh nginx|varnish build|run
# Installs what the image lacks to build the proxy's module, or to run it. The image is Debian or
# Alpine, and may have the proxy already, as the official images do.
set -eu

if command -v apk >/dev/null; then
    install() { apk add --no-cache "$@"; }
    compiler="gcc make musl-dev linux-headers pkgconf"
    nginx_headers="pcre2-dev zlib-dev openssl-dev curl"
    varnish_headers=varnish-dev varnish_packages=varnish
    crypto_headers=openssl-dev crypto=libcrypto3
else
    install() {
        apt-get update
        apt-get install -qq --no-install-recommends --no-upgrade "$@"
        rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb
    }
    compiler="gcc make libc6-dev pkg-config"
    nginx_headers="libpcre2-dev zlib1g-dev libssl-dev curl ca-certificates"
    varnish_headers=libvarnishapi-dev varnish_packages="varnish varnish-modules"
    crypto_headers=libssl-dev crypto=libssl3
fi

# Debian's own nginx comes with its headers. Any other is built from its release's source.
get_nginx_source() {
    if dpkg-query -Wf '${Maintainer}' nginx 2>/dev/null | grep -q Debian; then
        install nginx-dev
        return
    fi
    # shellcheck disable=SC2086 # a list
    install $nginx_headers
    mkdir -p /usr/share/nginx/src
    curl -fsSL "https://nginx.org/download/nginx-$(nginx -v 2>&1 | sed 's|.*/\([0-9.]*\).*|\1|').tar.gz" |
        tar -xzf - --strip-components 1 -C /usr/share/nginx/src
}

# shellcheck disable=SC2086 # lists
case "$1 $2" in
"nginx run")
    command -v nginx >/dev/null || install nginx
    ln -sf /dev/stdout /var/log/nginx/access.log
    ln -sf /dev/stderr /var/log/nginx/error.log
    ;;
"nginx build")
    install $compiler
    get_nginx_source
    ;;
"varnish run")
    command -v varnishd >/dev/null || install $varnish_packages
    find /lib/ /usr/lib/ -name libcrypto.so.3 | grep -q . || install $crypto
    ;;
"varnish build")
    install $compiler python3 $crypto_headers
    pkg-config --exists varnishapi || pkg-config --exists vinylapi || install $varnish_headers
    ;;
*)
    echo "usage: packages.sh nginx|varnish build|run" >&2
    exit 2
    ;;
esac
