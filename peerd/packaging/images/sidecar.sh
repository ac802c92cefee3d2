#!/bin/sh
# Usage: peerd-sidecar nginx|varnish PEERD.CONF
# Writes the proxy's lines to /run/peerd/proxy.conf, and keeps peerd running. Kubernetes takes a pod
# out of service while any of its containers is down, and the proxy works without peerd.
set -eu
[ $# -eq 2 ] || {
    echo "usage: peerd-sidecar nginx|varnish PEERD.CONF" >&2
    exit 2
}
address=${POD_IP:?set POD_IP to the address at which siblings reach this pod}
case $address in *:*) address=[$address] ;; esac

conf=/run/peerd/peerd.conf
{
    cat "$2"
    printf '\nlisten = %s:3129\n' "$address"
    [ "$1" != varnish ] || printf 'varnish-listen = %s:3128\n' "$address"
    [ -z "${POD_NAME:-}" ] || printf 'name = %s\n' "$POD_NAME"
    [ -z "${ZONE:-}" ] || grep -q '^zone *=' "$2" || printf 'zone = %s\n' "$ZONE"
} >$conf
rm -f /run/peerd/drained
# The lines name no sibling, and DNS has none until the first pod has started.
grep -v '^ *sibling' $conf >$conf.alone
digestctl config -c $conf.alone "$1" >/run/peerd/proxy.conf

peerd=
trap 'kill $peerd; wait; exit' TERM INT
while :; do
    peerd -c $conf &
    peerd=$!
    wait $peerd || echo "peerd exited with status $?; starting it again" >&2
    sleep 1
done
