# shellcheck shell=sh
# For the prerm scripts of cabdigest and its modules. A proxy whose configuration names a missing
# module or helper would not start again, so nothing is removed while it is named.

undo_setup() {
    if ! digestctl setup --undo --no-restart </dev/null; then
        echo "$DPKG_MAINTSCRIPT_PACKAGE stays installed, since its set-up could not be undone." >&2
        exit 1
    fi
}

# refuse_if_used PROXY LINES
refuse_if_used() {
    [ -n "$2" ] || return 0
    cat >&2 <<END
$DPKG_MAINTSCRIPT_PACKAGE stays installed, since $1 would not start without it:
$2
Take that out of $1's configuration, reload $1, and remove the package again.
END
    exit 1
}

# Each of these prints the lines of a proxy's configuration that need a file of ours.

squid_lines() {
    squid -k parse 2>&1 | sed -n 's|.*Processing: \(.*/usr/bin/peerd-squid-helper.*\)|\1|p'
}

nginx_lines() {
    nginx -T 2>/dev/null | awk '
        /^# configuration file / { file = substr($0, 22) }
        { sub(/(^|[ \t;])#.*/, "") }
        /(^|[;{}])[ \t]*peerd[a-z_]*[ \t;]/ { print file, $0 }'
}

varnish_lines() {
    grep -RsE --include='*.vcl' '^[[:space:]]*import[[:space:]]+peerd[[:space:];]' \
        /etc/varnish /etc/vinyl-cache || true
}
