/* Follows Varnish's object events: decides what siblings may have, and keeps the inventory. */
#ifndef VMOD_OBJECTS_H
#define VMOD_OBJECTS_H

#include "plugin/varnish/vmod/module.h"

void objects_subscribe(void);
void objects_unsubscribe(void);

/*
 * Whether a purge covers the object that the request's lookup found. That is possible for one that
 * is being inserted, or that is older than the module.
 */
bool objects_was_purged(const struct req *req);

#endif
