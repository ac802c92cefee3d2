/* What purges read from an object, and do to it. */
#ifndef VMOD_STORED_H
#define VMOD_STORED_H

#include "digest/purge/purge.h"
#include "plugin/varnish/vmod/module.h"

/* Sets peerd's tag-header, which may be empty. Returns whether that is a change. */
bool tags_set_header(slice name);

/*
 * The tags of a stored object, or of a response. The hash in its name is one of them, so that a
 * purge by hash finds it under any URL. Give the result to tags_free().
 */
slice tags_of_object(struct objcore *oc, const char *name);
slice tags_of_response(const struct http *response, const char *name);
void tags_free(slice tags);
/* "#HEX", or empty if the name is a plain URL. */
slice hash_in_name(slice name);

/* The same for two objects that answer the same requests under one hash. */
uint32_t stored_variant(struct objcore *oc);

static inline vtim_real stored_fresh_until(const struct objcore *oc)
{
    return oc->t_origin + oc->ttl;
}

static inline vtim_real stored_usable_until(const struct objcore *oc)
{
    return stored_fresh_until(oc) + oc->grace + oc->keep;
}

/* Gives it the timers that the soft purge would have given it at the purge's moment. */
void stored_expire(struct objcore *oc, const cd_purge *purge);

/*
 * For an object whose fetch a hard purge overtook. Varnish judges freshness at a request's arrival,
 * so the requests that came before the purge still share it, and no later one gets it.
 */
void stored_outdate(struct worker *wrk, struct objcore *oc, cd_moment purged_at);

#endif
