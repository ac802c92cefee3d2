/*
 * The body of a sibling's response. A small one is read whole before the client gets any of it, so
 * that a sibling that fails can still be replaced. A large one is streamed.
 *
 * The sibling is judged by its progress. It has until the fetch's deadline for the first
 * `stream_bytes`, and one budget more for each further such part. It is given up as soon as its
 * rate shows that it will be late.
 */
#ifndef VMOD_BODY_H
#define VMOD_BODY_H

#include "plugin/varnish/vmod/module.h"

/* In vcl_backend_response: adds the fetch filter that does this. False if it cannot. */
bool body_attach(struct busyobj *bo);

#endif
