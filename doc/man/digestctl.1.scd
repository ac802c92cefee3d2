digestctl(1) "cabdigest @VERSION@"

# NAME

digestctl - administer peerd

# SYNOPSIS

*digestctl* [*-s* _SOCKET_] [_OPTION_]... _COMMAND_ [_OPERAND_]...

*digestctl setup* [*squid*|*nginx*|*varnish*] [_OPTION_]...

# DESCRIPTION

digestctl talks to *peerd*(8) on its unix socket; *setup*, *config*, *follow* and *inspect* work
without a daemon. Anyone who can open the socket may run queries. Commands that change state are
for root, peerd's own user and group, and its *socket-owner*. In place of URLs, *-* reads them from
standard input.

# COMMANDS

@MAN_COMMANDS@
# OPTIONS

@MAN_OPTIONS@
# SETUP

*setup* configures peerd and this host's proxy, checks both with their own parsers, puts them into
service, and runs *doctor*. If a check fails, every file is put back. It takes each setting of
*peerd.conf*(5) as an option, and these in place of the options above:

*-n*, *--dry-run*
	Print the diffs, and change nothing.

*--undo*
	Restore every file, and stop peerd.

*-y*, *--yes*
	Restart Varnish without asking, which empties its cache.

*--no-restart*
	Never restart Varnish. Only the undo of a setup by release 0.2 would.

*--proxy-config* _FILE_
	The proxy's main configuration file, by default the one that its service uses.

*-c*, *--config* _FILE_
	Where to write peerd's settings.

# EXIT STATUS

0 when done, 1 on failure, and 2 on bad usage.

# EXAMPLES

Peer this host's proxy with the other addresses of a name:

```
digestctl setup --sibling-dns http://caches.example.org:3129
```

Hand this node's objects to its siblings, then stop it:

```
digestctl drain --timeout 120; systemctl stop nginx peerd
```

Expire every node's copies with a tag, or remove those under a path:

```
digestctl purge --all --soft --tag product-7
digestctl purge --all --prefix https://example.org/news/
```

Find out who holds an object, and why it was not shared:

```
digestctl why https://example.org/a.png
```

# SEE ALSO

*peerd*(8), *peerd.conf*(5), and the manual in @docdir@
