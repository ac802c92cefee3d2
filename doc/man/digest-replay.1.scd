digest-replay(1) "cabdigest @VERSION@"

# NAME

digest-replay - say from HTTP logs what cache peering would gain

# SYNOPSIS

*digest-replay* [_OPTION_]... _FILE_...|-++
*digest-replay* [_OPTION_]... *--generate* _REQUESTS_

# DESCRIPTION

digest-replay plays logs or traces through simulated caches, and through the same publisher and
replica that *peerd*(8) uses. For each strategy it prints the cost of a request beside the bytes
that it sent. Asking a cache costs 1, and going to the origin costs the miss penalty.

A file's format and compression are detected from its content. Lines that are not requests are counted
by reason. Every combination of the values in lists is run.

# OPTIONS

@MAN_OPTIONS@
# EXIT STATUS

0 when done, 1 on failure, and 2 on bad usage.

# EXAMPLES

What four caches of 20 GB would gain on last week's traffic, with charts:

```
digest-replay --nodes 4 --capacity 20GB --html report.html \\
    /var/log/squid/access.log*
```

Without a log:

```
digest-replay --generate 1M --budget 1,2.5,10
```

# SEE ALSO

*peerd*(8), and the manual in @docdir@
