/*
 * One backend fetch of a cacheable object: its attempts at siblings, then the site's own fetch. The
 * state is private to the task, where no header can reach it.
 */
#ifndef VMOD_FETCH_H
#define VMOD_FETCH_H

#include "plugin/varnish/parse/exchange.h"
#include "plugin/varnish/vmod/inventory.h"
#include "plugin/varnish/vmod/miss.h"
#include "plugin/varnish/vmod/peering.h"

/* One request to a sibling. */
typedef struct attempt {
    const peerd_offer *offer; /* NULL while the fetch is the site's own */
    vtim_dur timeout;         /* the longest that the sibling may be silent */
    vtim_mono asked_at;
    counter failure;    /* why its response was rejected, or NO_REASON */
    bool needs_headers; /* it is to be asked again, with more of the request's */
    bool is_deferred;   /* its stale copy is to be compared with the other offers' */

    bool is_copy;     /* the sibling is a Varnish */
    bool is_arriving; /* and is still fetching the object itself */
    float ttl_by_headers;
    vtim_real sibling_expiry;
} attempt;

typedef struct fetch {
    peering *peering;
    inventory_fetch record;
    miss_terms terms;
    VCL_BACKEND origin; /* what the site had chosen */
    vtim_dur connect_timeout, first_byte_timeout;

    vtim_mono began;
    vtim_mono deadline;  /* for a sibling to deliver what the client's first byte waits for */
    peerd_answer answer; /* peerd's latest */
    size_t tried;        /* of its offers */
    const peerd_offer *last_offer;
    struct {
        const peerd_offer *offer; /* NULL until one has been deferred */
        cd_moment fetched_at;
        bool is_final;
    } newest;
    unsigned answers;
    unsigned stale_answers;
    unsigned attempts;
    unsigned repeats;
    bool owes_report;     /* the node may hold the lease */
    const char *reason;   /* why no sibling has delivered so far */
    header_names headers; /* those of the request that siblings are sent, besides Host */
    attempt attempt;

    enum { ORIGIN_NOT_ASKED, ORIGIN_RESPONDED, ORIGIN_SENT_ERROR, ORIGIN_FAILED } origin_state;
    enum { LAST_RESORT_UNUSED, LAST_RESORT_OFFERED, LAST_RESORT_USED } last_resort;
    provenance provenance;
    bool discard_at_end;
} fetch;

/* NULL for a pass, and in a VCL that does not call peerd.ask_sibling(). */
fetch *fetch_of(VRT_CTX);

/* The longest that siblings may keep a client waiting. */
vtim_dur fetch_budget(const fetch *f);

/* Tells peerd how the fetch ended, if the node may hold the lease. */
void fetch_report(fetch *f, lease_report report);

/*
 * For a stale variant. peerd knows only each holder's oldest variant, so all offers are asked, and
 * then the one with the newest copy again. False if this is the copy to take.
 */
bool fetch_defer_copy(fetch *f);

/* Whether the object is a sibling's copy that the keep rule would not store. */
bool fetch_is_unkept(const fetch *f);
/* Removes the object, once the requests that waited for it have been served. */
void fetch_discard_object(struct objcore *oc);

/* The sibling failed while its response was being streamed. The fetch becomes the site's own. */
void fetch_leave_sibling(VRT_CTX, fetch *f);

#endif
