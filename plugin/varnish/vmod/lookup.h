/* Finds the object that a sibling asks for. It never waits for a fetch, and starts none. */
#ifndef VMOD_LOOKUP_H
#define VMOD_LOOKUP_H

#include "plugin/varnish/parse/exchange.h"
#include "plugin/varnish/vmod/module.h"

typedef struct lookup {
    const uint8_t *hash; /* the one that the sibling names, or NULL */
    bool takes_stale;
    bool lists_headers; /* the request says which headers it has left out of account */
    header_names sent;

    header_names needed; /* after a miss: the headers that another request should have */

    struct vcf filter;
    struct objcore *best;
    struct objcore *held; /* with a reference */
    bool lacks_headers;
} lookup;

/*
 * From vcl_hash, these decide what the request's lookup finds: an object under the site's hash of
 * it, one under the sibling's hash, or none. After the second, vcl_hash must add no more.
 */
void lookup_by_request(VRT_CTX, lookup *self);
void lookup_by_hash(VRT_CTX, lookup *self);
void lookup_nothing(VRT_CTX);

/* At the request's end. */
void lookup_end(struct worker *wrk, lookup *self);

#endif
