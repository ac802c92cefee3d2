/*
 * Leases: one origin fetch for the whole mesh. doc/internals/leases.md describes the protocol.
 *
 * A cd_leases is one node's part in it, in three roles. As an asker, it finds a source for each
 * miss. As an owner, it remembers which node last took the lease on each of its keys. As a holder,
 * it tells askers whether it has an object, and makes them wait while it is fetching one.
 *
 * It has no clock and does no I/O. `now_ms` is on any steady clock. Messages may be lost or late.
 */
#ifndef CABDIGEST_LEASE_LEASES_H
#define CABDIGEST_LEASE_LEASES_H

#include "cabdigest/buf.h"
#include "cabdigest/key.h"

enum {
    CD_LEASE_BYTES_PER_MISS = 64,     /* the cap on traffic, in both directions together */
    CD_LEASE_BYTES_PER_SURVEYED = 36, /* more, for each sibling that a survey asks */
    CD_LEASE_BURST_BYTES = 16 << 10,  /* how far a node may run ahead of that cap */
    CD_LEASE_FRAMING_BYTES = 2,       /* a message's type and length, which count as traffic */
    CD_LEASE_MESSAGE_TYPES = 15,      /* types run from 0 to one less than this */
    CD_LEASE_MAX_BODY_BYTES = 24,
    CD_LEASE_MAX_CANDIDATES = 8, /* further ones are ignored */
    CD_LEASE_MAX_SURVEYED = 64,  /* the same, in a survey */
    CD_LEASE_MAX_OFFERS = 3,     /* in the answer to a survey */
    CD_LEASE_MAX_ASKS = 4096,    /* at once; further misses are answered from the digests alone */
};

#define CD_AGE_UNKNOWN UINT64_MAX
#define CD_BEGAN_UNKNOWN INT64_MIN
#define CD_NO_DEADLINE UINT64_MAX

/* Never 0. Messages carry only the low 32 bits, so those should differ between nodes. */
typedef uint64_t cd_node_id;

/* A sibling that messages can reach. */
typedef struct cd_lease_member {
    cd_node_id id;
    bool may_own;         /* it has leases on, and is to own some of this node's */
    bool gives_no_copies; /* so its fetches are not waited for */
    bool is_distant;      /* a survey that has found a fresh copy does not wait for its reply */
} cd_lease_member;

/* Which copies may be taken after a purge. Times are when a copy's origin fetch began. */
typedef struct cd_barrier {
    uint64_t after_ms; /* unless 0, only a copy that is known to be no older than this */
    /*
     * Unless the tag is 0, also a copy that its holder knows to be newer than the purge with this
     * tag. That needs no clock, so it holds however closely the fetch followed the purge.
     */
    uint32_t tag;
    uint64_t tagged_after_ms; /* the limit that still applies to such a copy, or 0 */
} cd_barrier;

/* One miss. */
typedef struct cd_lease_request {
    cd_key key;
    const cd_node_id *candidates; /* whose digests say yes, best first; members or not */
    size_t candidate_count;
    bool again; /* the last answer for this key did not deliver: skip that copy, and the candidates
                 */
    bool confirm_only; /* ask the candidates, but take no lease and wait for no fetch */
    cd_barrier barrier;
    void *cookie; /* comes back with the answer */

    /* Ask all the candidates at once, even `again`, and answer with only the newest copies. */
    bool surveys;
    size_t guess_count;   /* so many of the candidates, the last, are not named by a digest */
    bool takes_stale;     /* if no copy is fresh, a stale one will do */
    bool has_own_copy;    /* a stale one, whose fetch began at `own_began_ms` */
    int64_t own_began_ms; /* or CD_BEGAN_UNKNOWN */
    bool never_waits;     /* answer `busy` in place of waiting */
    uint32_t
        patience_ms;  /* wait this long in all, past `collapse_ms`, while the fetch progresses */
    uint64_t variant; /* as variants.h describes it. A holder of only others has no copy */
} cd_lease_request;

typedef struct cd_lease_answer {
    const cd_node_id *siblings; /* best first; valid during the callback */
    size_t sibling_count;       /* 0 means the origin */
    bool leased;                /* this node holds the lease: report how the fetch ends */
    bool stale;                 /* the siblings' copies are */
    bool busy;                  /* there is no source: a sibling is fetching it */
    bool unanswered;            /* there is no source, and a member did not reply in time */
    int64_t began_ms;           /* the oldest of those copies' fetches, or CD_BEGAN_UNKNOWN */
    uint32_t purge_tag;         /* of them all, as cd_barrier describes it, or 0 */
    uint32_t left_ms;           /* of the time that the miss might have waited */
} cd_lease_answer;

/* What the node provides. No callback may call a function of this header. */
typedef struct cd_lease_host {
    void *context;
    /* Sends a message to a member. Dropping it is safe. */
    void (*send)(void *context, cd_node_id to, unsigned type, cd_span body);
    /*
     * Whether the cache has a fresh copy. `*age_ms` starts as CD_AGE_UNKNOWN, and may be set to the
     * time since the origin fetch of that copy began.
     */
    bool (*has_copy)(void *context, const cd_key *key, uint64_t *age_ms);
    /* Called once for each request that is not cancelled. */
    void (*answer)(void *context, void *cookie, const cd_lease_answer *answer);
    /* Optional: a sibling has begun to wait for this node's fetch. */
    void (*awaited)(void *context, const cd_key *key);
    /* Optional: the tag of the key's last purge, if a copy of this age is newer. Otherwise 0. */
    uint32_t (*purge_tag)(void *context, const cd_key *key, uint64_t age_ms);
    /* Optional: as `has_copy`, for one that has expired and that the proxy would give a sibling. */
    bool (*has_stale_copy)(void *context, const cd_key *key, uint64_t *age_ms);
    /* Optional: the summary of the variants that the cache has (variants.h). */
    uint64_t (*variants)(void *context, const cd_key *key);
} cd_lease_host;

/* Start from cd_leases_defaults(). */
typedef struct cd_lease_config {
    cd_node_id self;
    uint64_t seed;        /* unguessable, so that clients cannot crowd one spot of a table */
    uint32_t collapse_ms; /* the longest wait. With 0, it confirms copies but takes no leases */
    uint32_t reply_ms;    /* a member is unresponsive after this, plus two of its round trips */
    uint32_t remember_ms; /* how long a finished or uncacheable fetch is remembered */
    uint32_t max_keys;    /* in each of its four tables */
} cd_lease_config;

typedef enum cd_fetch_event {
    CD_FETCH_STREAMING,     /* siblings may read the object while it arrives */
    CD_FETCH_FAILED,        /* the next waiter may fetch */
    CD_FETCH_UNCACHEABLE,   /* release all waiters, and let nobody wait on this key for a while */
    CD_FETCH_ORIGIN_FAILED, /* the same, for a few seconds */
    CD_FETCH_PROGRESS,      /* the lease lasts another `collapse_ms` */
} cd_fetch_event;

typedef struct cd_lease_counters {
    uint64_t requests;
    uint64_t granted;         /* leases that this node took */
    uint64_t confirmed;       /* a digest's yes that its holder confirmed */
    uint64_t refuted;         /* or denied */
    uint64_t fetches_saved;   /* a sibling was found that the digests alone would have missed */
    uint64_t stale_found;     /* requests answered with a stale copy */
    uint64_t busy;            /* requests that would have had to wait, and asked not to */
    uint64_t origin_failures; /* that this node reported */
    uint64_t waits;           /* requests that waited for a sibling's fetch */
    uint64_t waited_ms;       /* by those, in all */
    uint64_t wait_timeouts;   /* requests whose wait, or its lease, ran out of time */
    uint64_t reply_timeouts;  /* messages that a member did not answer in time */
    uint64_t unreported;      /* leases that ended with no report */
    uint64_t uncacheable;     /* requests that did not wait, since the key is uncacheable */
    uint64_t over_limit;      /* requests that took no lease: the cap, or a full table */
    uint64_t sent_bytes;      /* with framing */
    uint64_t received_bytes;  /* with framing */
    uint64_t bad_messages;
    uint64_t members;          /* now responsive */
    uint64_t keys;             /* now in the tables */
    uint64_t pending_requests; /* now unanswered */
} cd_lease_counters;

typedef struct cd_leases cd_leases;
typedef struct cd_lease_ask cd_lease_ask;

cd_lease_config cd_leases_defaults(void);

/* NULL when out of memory. */
cd_leases *cd_leases_new(const cd_lease_config *config, const cd_lease_host *host);
/* Requests that are pending get no answer. Accepts NULL. */
void cd_leases_free(cd_leases *leases);

/* Replaces the members, which do not include this node. False when out of memory. */
bool cd_leases_set_members(cd_leases *leases, const cd_lease_member *members, size_t count,
                           uint64_t now_ms);

/* What may change while it runs. All zeros at first. */
typedef struct cd_lease_role {
    bool shares_stale; /* owners are to refer askers here after a copy has expired too */
    bool owns_nothing; /* the members have been told that it may not own */
} cd_lease_role;

void cd_leases_set_role(cd_leases *leases, cd_lease_role role);

/*
 * Finds a source for a miss. Returns NULL if the answer was given during the call. Otherwise it
 * comes within cd_leases_longest_wait_ms() or its patience, and the result is valid until then.
 */
cd_lease_ask *cd_leases_acquire(cd_leases *leases, const cd_lease_request *request,
                                uint64_t now_ms);
void cd_leases_cancel(cd_leases *leases, cd_lease_ask *ask, uint64_t now_ms);
uint32_t cd_leases_longest_wait_ms(const cd_leases *leases);

/* The cache has stored the object, which is fresh for `fresh_ms` (UINT64_MAX: for good). */
void cd_leases_stored(cd_leases *leases, const cd_key *key, uint64_t fresh_ms, uint64_t now_ms);
/* The cache has dropped the object. A fetch that is in progress keeps its lease. */
void cd_leases_removed(cd_leases *leases, const cd_key *key, uint64_t now_ms);
void cd_leases_report(cd_leases *leases, const cd_key *key, cd_fetch_event event, uint64_t now_ms);
/* When the origin last failed this node, or a fetch that it waited for. 0 if it never has. */
uint64_t cd_leases_origin_failed_ms(const cd_leases *leases);
/* Whether this node holds the lease, or is receiving the response. */
bool cd_leases_is_fetching(const cd_leases *leases, const cd_key *key);
/* Whether a sibling is waiting for this node's fetch. */
bool cd_leases_is_awaited(const cd_leases *leases, const cd_key *key);
/* How many of this node's fetches that are under way had begun by that time. */
size_t cd_leases_unfinished_fetches(const cd_leases *leases, uint64_t began_by_ms);

void cd_leases_receive(cd_leases *leases, cd_node_id from, unsigned type, cd_span body,
                       uint64_t now_ms);

/* When cd_leases_tick() is next needed, or CD_NO_DEADLINE. Any other call may bring it forward. */
uint64_t cd_leases_deadline_ms(const cd_leases *leases);
/* Handles timeouts. It costs nothing before the deadline. */
void cd_leases_tick(cd_leases *leases, uint64_t now_ms);

cd_lease_counters cd_leases_counters(const cd_leases *leases);

#endif
