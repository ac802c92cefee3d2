peerd.conf(5) "cabdigest @VERSION@"

# NAME

peerd.conf - the settings of peerd

# DESCRIPTION

A line is _key_ = _value_. A *#* or *;* that starts a word starts a comment, unless the value is in
quotes. Counts may end in *k* or *M*, for thousands or millions.

Each key is also an option of *peerd*(8). Options override the file, and those that repeat add to
it. *peerd -c* _FILE_ *--check* gives the line of any error. The reloadable settings take effect on
*digestctl reload*; the others need a restart.

# SETTINGS

@MAN_KEYS@
# EXAMPLE

```
name = west
listen = 192.0.2.1:3129
secret-file = /etc/peerd.secret
state-dir = /var/lib/peerd
sibling = east=http://192.0.2.2:3129,proxy=192.0.2.2:3128
squid-store-log = /var/log/squid/store.log
squid-access-log = /var/log/squid/peerd-access.log
```

# SEE ALSO

*peerd*(8), *digestctl*(1), and each proxy's page in @docdir@
