#!/bin/sh
# Usage: configure-nginx.sh NGINX-SOURCE DIRECTORY
# Leaves the two headers that nginx's configure generates in DIRECTORY/objs. The source is only read.
set -eu
source=$1
rm -rf "$2"
mkdir -p "$2/objs"
cd "$2"
if [ -f "$source/objs/ngx_auto_config.h" ]; then
    cp "$source"/objs/ngx_auto_*.h objs/
    exit
fi
ln -s "$source/auto" "$source/src" .
script=$source/configure
[ -f "$script" ] || script=$source/auto/configure
# With --with-compat, the layout of nginx's structures does not depend on the other options, but
# for those that leave out a part that every distribution has.
if ! CFLAGS='' sh "$script" --with-compat --with-threads --with-http_ssl_module --with-http_v2_module \
    >configure.log 2>&1; then
    tail configure.log >&2
    rm -rf objs
    exit 1
fi
rm -f auto src
