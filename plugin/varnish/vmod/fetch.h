/*
 * One backend fetch of a cacheable URL: its attempts at siblings, then the site's own fetch. The
 * state is private to the task, where no header can reach it.
 */
#ifndef VMOD_FETCH_H
#define VMOD_FETCH_H

#include "plugin/varnish/vmod/inventory.h"
#include "plugin/varnish/vmod/peering.h"

/* One request to a sibling. */
typedef struct attempt {
    const peerd_sibling *sibling; /* NULL while the fetch is the site's own */
    vtim_dur timeout;
    vtim_mono asked_at;
    counter failure; /* why its response was rejected, or NO_REASON */

    bool is_copy;     /* the sibling is a Varnish */
    bool is_arriving; /* and is still fetching the object itself */
    float ttl_by_headers;
    vtim_real sibling_expiry;
} attempt;

typedef struct fetch {
    peering *peering;
    inventory_fetch record;
    VCL_BACKEND origin; /* what the site had chosen */

    peerd_source source; /* peerd's latest answer */
    size_t tried;        /* of its siblings */
    unsigned answers;
    unsigned attempts;
    bool owes_report; /* the node may hold the lease */
    attempt attempt;

    provenance provenance;
    bool discard_at_end;
} fetch;

/* NULL for a pass, and in a VCL that does not call peerd.ask_sibling(). */
fetch *fetch_of(VRT_CTX);

/* Tells peerd how the fetch ended, if the node may hold the lease. */
void fetch_report(fetch *f, lease_report report);

/* Whether the object is a sibling's copy that the keep rule would not store. */
bool fetch_is_unkept(const fetch *f);
/* Removes the object, once the requests that waited for it have been served. */
void fetch_discard_object(struct objcore *oc);

/* The sibling failed while its response was being streamed. The fetch becomes the site's own. */
void fetch_leave_sibling(VRT_CTX, fetch *f);

#endif
