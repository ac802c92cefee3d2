/* The request to a sibling. It has no more of the client's than it takes to find the object. */
#ifndef VMOD_REQUEST_H
#define VMOD_REQUEST_H

#include "plugin/varnish/vmod/fetch.h"

/* Makes bereq the request for the fetch's attempt. */
void request_write(struct busyobj *bo, fetch *f);
/* Makes bereq what the site's own fetch would begin with. */
void request_restore(struct busyobj *bo);
/* The same, and drops all that the workspace and the task's state have gained. */
void request_roll_back(VRT_CTX);

/*
 * Whether the sibling's Vary names headers that it was not sent, and that may matter. They are then
 * in the next request, if there is room for them.
 */
bool request_lacked_headers(const struct busyobj *bo, fetch *f);

#endif
