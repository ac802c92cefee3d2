digestctl(1) "cabdigest @VERSION@"

# NAME

digestctl - administer peerd

# SYNOPSIS

*digestctl* [*-s* _SOCKET_] [_OPTION_]... _COMMAND_ [_OPERAND_]...

# DESCRIPTION

digestctl talks to *peerd*(8) on its unix socket; only *inspect* works without a daemon. Anyone who
can open the socket may run queries. Commands that change state are for root, peerd's own user
and group, and its *socket-owner*. In place of URLs, *-* reads them from standard input.

# COMMANDS

@MAN_COMMANDS@
# OPTIONS

@MAN_OPTIONS@
# EXIT STATUS

0 when done, 1 on failure, and 2 on bad usage.

# EXAMPLES

Set Squid up, and check the result:

```
digestctl config squid > /etc/squid/conf.d/peerd.conf
squid -k reconfigure
digestctl doctor
```

Ask which siblings may have an object:

```
digestctl lookup http://example.org/a.png
```

# SEE ALSO

*peerd*(8), *peerd.conf*(5), and the manual in @docdir@
