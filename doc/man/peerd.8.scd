peerd(8) "cabdigest @VERSION@"

# NAME

peerd - publish a proxy's cache digest, and follow those of its siblings

# SYNOPSIS

*peerd* [*-c* _FILE_] [_OPTION_]...

# DESCRIPTION

peerd runs beside an HTTP proxy. It keeps a digest of what that proxy has cached and sends it to
its siblings' daemons, within a budget of bytes for each request. On a miss the proxy asks peerd
which siblings may have the object, and tries those before the origin.

A digest is only a hint. If it is wrong, or peerd or a sibling is dead or frozen, the client still
gets the right response from the origin.

peerd stays in the foreground and logs to standard error. If *NOTIFY_SOCKET* is set, it tells the
service manager when it is ready. A digest reveals what users have browsed, so peerd listens beyond
loopback only with *--secret-file*, *--allow* or *--insecure*.

Each option after the first four is also a key of *peerd.conf*(5).

# OPTIONS

@MAN_OPTIONS@
# SIGNALS

*SIGHUP*
	Read the reloadable settings again. If any setting is bad, the old ones stay.

*SIGTERM*, *SIGINT*
	Save the state, and exit.

# EXIT STATUS

0 when done, 1 on failure, and 2 on bad usage.

# FILES

@sysconfdir@/peerd.conf
	The settings that peerd.service gives it. Without *-c*, no file is read.

/run/peerd/peerd.sock
	The socket for the proxy and for *digestctl*(1).

# SEE ALSO

*peerd.conf*(5), *digestctl*(1), *digest-replay*(1), and the manual in @docdir@
