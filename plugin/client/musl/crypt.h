/* Debian's musl has no <crypt.h>. nginx 1.22's headers include it, and use nothing of it. */
