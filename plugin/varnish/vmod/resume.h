/*
 * When a sibling fails in a body that the client has begun to receive, the rest comes from the
 * origin, provided that a strong validator shows it to be the same (RFC 9110, 8.8.1 and 15.3.7.3).
 */
#ifndef VMOD_RESUME_H
#define VMOD_RESUME_H

#include "plugin/varnish/vmod/module.h"

typedef struct resumption resumption;

/* Whether the response has a strong validator. */
bool resume_is_possible(const struct http *response);

/*
 * From a fetch filter: closes the sibling's connection, runs vcl_backend_fetch, and asks the origin
 * for the bytes from `offset` on. If it does not offer them, the first pull fails. May return NULL.
 */
resumption *resume_from_origin(struct busyobj *bo, size_t offset);
/* As a fetch filter's pull, for the filter in `filters`. */
enum vfp_status resume_pull(resumption *self, struct vfp_ctx *filters, void *to, ssize_t *len);
/* From the filter's end. Takes NULL. */
void resume_free(resumption *self);

#endif
