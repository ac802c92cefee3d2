/*
 * The body of a sibling's response. A small one is read whole before the client gets any of it, so
 * that a sibling that fails can still be replaced. A large or slow one is streamed.
 */
#ifndef VMOD_BODY_H
#define VMOD_BODY_H

#include "plugin/varnish/vmod/module.h"

/* In vcl_backend_response: adds the fetch filter that does this. False if it cannot. */
bool body_attach(struct busyobj *bo);

#endif
