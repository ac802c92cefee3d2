/*
 * Keeps a listener that varnishd itself has for the siblings (-a peerd=) closed unless the active
 * VCL is peered. Any other VCL would serve strangers there, as it does the site's clients.
 */
#ifndef VMOD_PORT_GUARD_H
#define VMOD_PORT_GUARD_H

#include <stdbool.h>

/* Starts the thread, if there is such a listener. Only one thread may call these two. */
bool port_guard_start(const char *listener);
/* The port stays as it is then, which is closed once no VCL imports the module. */
void port_guard_stop(void);

#endif
