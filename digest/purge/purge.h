/*
 * A purge is a predicate, a moment, and hard or soft. It covers the copies that it matches and
 * whose origin fetch began before that moment (doc/internals/purges.md). This needs only libc.
 */
#ifndef CABDIGEST_PURGE_PURGE_H
#define CABDIGEST_PURGE_PURGE_H

#include "digest/core/slice.h"

enum { CD_PURGE_MAX_TEXT_BYTES = 16 << 10 };

/*
 * Microseconds on the host's monotonic clock, which a proxy and its peerd share. The clock's zero
 * is CD_MOMENT_OF_BOOT, so that earlier times can be written. 0 is unknown, or before all others.
 */
typedef uint64_t cd_moment;

#define CD_MOMENT_OF_BOOT UINT64_C(1000000000000000)

static inline cd_moment cd_moment_of_ms(uint64_t monotonic_ms)
{
    return CD_MOMENT_OF_BOOT + 1000 * monotonic_ms;
}

/* The moment that was `age_ms` old at `now`, or 0. */
static inline cd_moment cd_moment_before(cd_moment now, uint64_t age_ms)
{
    return age_ms < now / 1000 ? now - 1000 * age_ms : 0;
}

/* Dates one fetch from the origin. A sibling's copy inherits it. All zeros is unknown. */
typedef struct cd_fetch_id {
    cd_moment began;  /* no later than the request to the origin */
    uint32_t follows; /* a purge that it is known to be newer than, however close they are; or 0 */
    bool inherited;   /* another node made the request */
} cd_fetch_id;

/* The values are those of the wire. */
typedef enum cd_purge_kind {
    CD_PURGE_URL,        /* with all its variants */
    CD_PURGE_BAN,        /* only Varnish can tell what it matches */
    CD_PURGE_EVERYTHING, /* it has no text */
    CD_PURGE_PREFIX,
    CD_PURGE_TAG, /* any of one or more tags, with spaces between them */
    CD_PURGE_KINDS,
} cd_purge_kind;

/* The values are those of the wire. */
typedef enum cd_purge_mode {
    CD_PURGE_HARD,
    CD_PURGE_SOFT,    /* the copy expires, and stays for grace and revalidation */
    CD_PURGE_REFRESH, /* a node has a newer copy. Older ones stay, but are no longer shared */
    CD_PURGE_MODES,
} cd_purge_mode;

/* The arguments of Varnish's purge.soft(), in seconds. A negative one leaves that time alone. */
typedef struct cd_soft_times {
    bool given;
    int32_t ttl_s, grace_s, keep_s;
} cd_soft_times;

typedef struct cd_purge {
    uint64_t number; /* one more for each purge that this node hands to its proxy */
    cd_purge_kind kind;
    slice text; /* without control characters. From peerd's plugin_host, a NUL follows it */
    cd_purge_mode mode;
    cd_soft_times times;
    uint32_t id;      /* the same at every node; 0 until it is logged */
    cd_moment moment; /* no earlier than the purge */
} cd_purge;

/* The values are those of the wire. */
typedef enum cd_purge_outcome {
    CD_PURGE_DONE,
    CD_PURGE_UNSUPPORTED, /* this proxy cannot find what it covers */
    CD_PURGE_FAILED,      /* the proxy refused, or some of the copies remain */
    CD_PURGE_OUTCOMES,
} cd_purge_outcome;

#define CD_REMOVED_UNKNOWN UINT64_MAX

typedef struct cd_purge_result {
    cd_purge_outcome outcome;
    uint64_t removed; /* or expired, by a soft purge */
} cd_purge_result;

/* A cached response, or one that is arriving. */
typedef struct cd_copy {
    slice name; /* as the proxy gives it to `acquire` */
    slice url;  /* as visitors ask for it, or a path if the host is unknown. Empty: the name */
    slice tags; /* with spaces between them, as cd_tags_add() writes them */
    cd_fetch_id fetch;
    uint32_t fresh_until;  /* Unix time, or UINT32_MAX for good */
    uint32_t usable_until; /* likewise, with grace and keep */
} cd_copy;

/* The stronger is the greater. */
typedef enum cd_cover { CD_NOT_COVERED, CD_COVERED_SOFT, CD_COVERED_HARD } cd_cover;

/* NULL if the purge may travel. Otherwise what is wrong with it, as a sentence. */
const char *cd_purge_fault(const cd_purge *purge);

/* Whether the fetch began before the purge. */
static inline bool cd_purge_is_after(const cd_purge *purge, cd_fetch_id fetch)
{
    return fetch.began < purge->moment && (purge->id == 0 || fetch.follows != purge->id);
}

/*
 * The predicate alone. A ban matches nothing. Schemes, default ports and the case of hosts are
 * ignored, and a bare path on either side goes with any host. A URL without a fragment matches
 * that URL with any fragment.
 */
bool cd_purge_matches(const cd_purge *purge, const cd_copy *copy);

static inline bool cd_purge_covers(const cd_purge *purge, const cd_copy *copy)
{
    return cd_purge_is_after(purge, copy->fetch) && cd_purge_matches(purge, copy);
}

#endif
