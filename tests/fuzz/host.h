/* A stand-in for the daemon, for plugins under test: a set of keys, a loop and one sibling. */
#ifndef FUZZ_HOST_H
#define FUZZ_HOST_H

#include "plugin/api/plugin.h"

/* The sibling is 127.0.0.1. */
const plugin_host *fuzz_host_open(void);
/* Runs the loop until every handle has closed. */
void fuzz_host_close(const plugin_host *host);

/* A socket of this type, bound to a free port of 127.0.0.1. */
int fuzz_loopback_socket(int type, uint16_t *port);

#endif
