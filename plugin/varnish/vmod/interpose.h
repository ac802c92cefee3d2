/*
 * Lets the module see a VCL's calls of xkey.purge(), xkey.softpurge(), purge.hard() and
 * purge.soft(), with their arguments, and with no line in that VCL. A compiled VCL calls each
 * module through its own copy of the module's table of functions. Four entries are redirected
 * there, to wrappers that call the real function and then relay the purge.
 */
#ifndef VMOD_INTERPOSE_H
#define VMOD_INTERPOSE_H

#include "plugin/varnish/vmod/module.h"

/* Before the VCL's first request. `own` is its PRIV_VCL. False when out of memory. */
bool interpose_begin(VRT_CTX, struct vmod_priv *own);
bool interpose_has(const struct vcl *vcl);
/* Returns whether it had begun. */
bool interpose_end(const struct vcl *vcl);

/* Whether some loaded VCL can call one of those functions unseen. */
bool interpose_is_incomplete(void);

#endif
