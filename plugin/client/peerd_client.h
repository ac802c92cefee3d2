/*
 * A client of peerd's unix socket, for any proxy. It needs only libc.
 *
 * No call waits longer than the timeout that it is given, and none raises a signal. The connection
 * is made when it is first needed, and again whenever it is lost. One thread may use a client at a
 * time, and a child process needs one of its own.
 *
 * A URL is absolute, has no control characters, and has at most PEERD_MAX_URL_BYTES.
 */
#ifndef CABDIGEST_PEERD_CLIENT_H
#define CABDIGEST_PEERD_CLIENT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

enum { PEERD_MAX_URL_BYTES = 64 << 10, PEERD_MAX_QUEUE_BYTES = 4 << 20 };

/* Later versions may add failures. */
typedef enum peerd_result {
    PEERD_OK = 0,
    PEERD_INVALID = 1,     /* an argument makes no sense; nothing was sent */
    PEERD_UNAVAILABLE = 2, /* peerd cannot be reached, hung up, or answered nonsense */
    PEERD_TIMEOUT = 3,
    PEERD_REFUSED = 4, /* peerd answered with an error */
    PEERD_FULL = 5,    /* the queue has no room, or memory ran out; the line is dropped */
} peerd_result;

typedef struct peerd_client peerd_client;

/*
 * Does no I/O. A NULL path means peerd's default. Fails with errno ENOMEM, or with ENAMETOOLONG or
 * EINVAL for a path that no socket can have.
 */
peerd_client *peerd_client_new(const char *socket_path);
/* Drops what is still queued. Takes NULL. */
void peerd_client_free(peerd_client *client);
/* The message for the last failure. It lasts until the next call on this client. */
const char *peerd_client_error(const peerd_client *client);

typedef enum peerd_proxy {
    PEERD_UNKNOWN_PROXY = 0, /* it has not greeted its peerd */
    PEERD_NGINX = 1,
    PEERD_VARNISH = 2,
    PEERD_SQUID = 3,
    PEERD_OTHER_PROXY = 4,
} peerd_proxy;

typedef enum peerd_feature {
    PEERD_PROOFS = 1 << 0,       /* it sends proofs to siblings, and checks theirs */
    PEERD_STALE_COPIES = 1 << 1, /* it gives a stale copy to a sibling that asks for one */
    PEERD_TLS = 1 << 2,          /* its port for siblings speaks TLS */
    PEERD_EVICT_FIRST = 1 << 3,  /* it can store a copy as the first to be evicted */
    PEERD_HANDOVER = 1 << 4,     /* this connection lists and takes objects in a drain */
} peerd_feature;

/*
 * Has the client tell peerd, on each connection from now on, what the proxy is and can do.
 * `features` is of peerd_feature. Only a client that has greeted gets proofs and stale copies.
 */
void peerd_client_greet(peerd_client *client, peerd_proxy kind, unsigned features);

typedef struct peerd_sibling {
    char name[64];
    char host[256]; /* of its proxy: a name or an address, without brackets */
    uint16_t port;
} peerd_sibling;

/*
 * Gives up to `capacity` siblings that may have the URL, best first. On failure `*count` is 0, so
 * a caller may ignore the result. After a timeout, lookups fail at once until peerd has caught up:
 * a frozen daemon delays one request, not each.
 */
peerd_result peerd_lookup(peerd_client *client, const char *url, unsigned timeout_ms,
                          peerd_sibling *found, size_t capacity, size_t *count);

/* Events are only queued. They leave, in order, with the next flush, sync, lookup or acquire. */

typedef enum peerd_served {
    PEERD_HIT_IF_HELD = 0, /* peerd tells from the events before this one */
    PEERD_HIT = 1,
    PEERD_MISS = 2,
} peerd_served;

/* The proxy served a request. Each request adds to the budget for sending digests. */
peerd_result peerd_request(peerd_client *client, const char *url, peerd_served how);
/* The object is cached, and fresh until this Unix time, or for good if that is 0. */
peerd_result peerd_add(peerd_client *client, const char *url, uint64_t fresh_until);
peerd_result peerd_remove(peerd_client *client, const char *url);
/* The object is gone, and the siblings' copies are not to be fetched in its place. */
peerd_result peerd_purge(peerd_client *client, const char *url);
/* The proxy asked this sibling, and did or did not get the object. */
peerd_result peerd_outcome(peerd_client *client, const char *sibling, bool hit);

/* What is added between these two is all that is cached. */
peerd_result peerd_resync_begin(peerd_client *client);
peerd_result peerd_resync_end(peerd_client *client);

/*
 * Whether peerd may have missed something: true at first, and after a lost connection, a refusal
 * or a dropped change, until peerd_resync_begin().
 */
bool peerd_needs_resync(const peerd_client *client);

/*
 * Leases: one origin fetch for the whole mesh. Use these in place of peerd_lookup(). With a peerd
 * that has no leases, they give what peerd_lookup() would.
 */

enum { PEERD_MAX_SOURCES = 4 };

typedef enum peerd_attempt {
    PEERD_FIRST = 0,
    PEERD_AGAIN = 1, /* the siblings of the last answer for this URL did not deliver */
} peerd_attempt;

/* Whether to store a sibling's copy. */
typedef enum peerd_keep {
    PEERD_KEEP_DEFAULT = 0, /* peerd has no keep rule */
    PEERD_KEEP_YES = 1,
    PEERD_KEEP_NO = 2,
    PEERD_KEEP_SPARE = 3, /* with PEERD_EVICT_FIRST: store it as the first to be evicted */
} peerd_keep;

/* Where to fetch from. After an origin fetch, report how it ended: siblings may be waiting. */
typedef struct peerd_source {
    size_t count; /* of siblings, best first; 0 means the origin */
    peerd_sibling siblings[PEERD_MAX_SOURCES];
    peerd_keep keep;
} peerd_source;

/*
 * Finds the source for a miss. peerd has `timeout_ms` to respond. If it responds that it is waiting
 * for another node, the call lasts up to peerd's `collapse` longer. On failure the source is the
 * origin, so a caller may ignore the result. A frozen daemon delays one call, not each.
 */
peerd_result peerd_acquire(peerd_client *client, const char *url, peerd_attempt attempt,
                           unsigned timeout_ms, peerd_source *source);

/*
 * The same for an event loop, with any number in flight. None of these blocks. After
 * peerd_acquire_start(), and whenever what peerd_client_watch() gave is ready or due, call
 * peerd_acquire_next() until it returns false. Then call peerd_client_watch() again.
 */

typedef struct peerd_acquired {
    void *cookie;
    peerd_result result; /* on failure, the source is the origin */
    peerd_source source;
} peerd_acquired;

typedef struct peerd_watch {
    int fd;              /* watch it for reading; -1 if there is no connection */
    uint64_t connection; /* changes with each new connection, even if `fd` does not */
    bool writing;        /* watch it for writing too */
    int timeout_ms;      /* -1 for none */
} peerd_watch;

/* On success exactly one answer follows, unless it is cancelled. On failure, use the origin. */
peerd_result peerd_acquire_start(peerd_client *client, const char *url, peerd_attempt attempt,
                                 unsigned timeout_ms, void *cookie);
/* Sends and receives what it can, and takes one answer if there is one. */
bool peerd_acquire_next(peerd_client *client, peerd_acquired *answer);
/* Withdraws the requests with this cookie whose answers have not been taken. */
void peerd_acquire_cancel(peerd_client *client, const void *cookie);
peerd_watch peerd_client_watch(const peerd_client *client);

/* The same again, with all that a client can ask and be told once it has greeted. */

enum { PEERD_PROOF_BYTES = 104, PEERD_FETCH_ID_BYTES = 64 };

typedef enum peerd_question_flag {
    PEERD_TAKE_STALE = 1 << 0,    /* a stale copy will do, if it is newer than the proxy's own */
    PEERD_HAVE_STALE = 1 << 1,    /* the proxy holds a stale copy, and wants none that is older */
    PEERD_NO_WAIT = 1 << 2,       /* answer PEERD_BUSY in place of waiting for a sibling's fetch */
    PEERD_ORIGIN_FAILED = 1 << 3, /* ask every sibling, and neither take a lease nor wait */
} peerd_question_flag;

typedef struct peerd_question {
    const char *url;
    peerd_attempt attempt;
    uint64_t variant; /* for the proxy's plugin, or 0 */
    unsigned flags;   /* of peerd_question_flag */
    uint32_t wait_ms; /* wait this long, past `collapse`, for a fetch that makes progress */
} peerd_question;

typedef struct peerd_offer {
    peerd_sibling sibling;
    peerd_proxy proxy;
    unsigned features;             /* of its proxy */
    char proof[PEERD_PROOF_BYTES]; /* unless it is empty, send it as Peerd-Proof */
    char tls_name[256];            /* with PEERD_TLS: the name that its certificate must have */
} peerd_offer;

typedef enum peerd_verdict {
    PEERD_ORIGIN = 0,
    PEERD_FRESH = 1,
    PEERD_STALE = 2, /* ask the offers with "Peerd-Stale: 1". No lease was taken */
    PEERD_BUSY = 3,  /* a sibling is fetching it. No lease was taken */
} peerd_verdict;

typedef struct peerd_answer {
    void *cookie;
    peerd_result result; /* on failure, the verdict is the origin */
    peerd_verdict verdict;
    peerd_keep keep;
    bool leased;
    char fetch[PEERD_FETCH_ID_BYTES]; /* the id of the offers' origin fetch; empty if unknown */
    uint32_t left_ms;                 /* of `collapse`, for trying the offers; 0 for no limit */
    size_t count;
    peerd_offer offers[PEERD_MAX_SOURCES];
} peerd_answer;

peerd_result peerd_ask_start(peerd_client *client, const peerd_question *question,
                             unsigned timeout_ms, void *cookie);
bool peerd_ask_next(peerd_client *client, peerd_answer *answer);

typedef enum peerd_failure { PEERD_SLOW = 0, PEERD_UNREACHABLE = 1 } peerd_failure;

/* In place of peerd_outcome() of a miss. peerd then offers that sibling to nobody for a while. */
peerd_result peerd_sibling_failed(peerd_client *client, const char *sibling, peerd_failure how);

/*
 * Events about a fetch from the origin. peerd_add() ends its lease as stored. Flush after each,
 * since siblings may be waiting.
 */

/* The headers have come, and siblings may read the object while it arrives. */
peerd_result peerd_streaming(peerd_client *client, const char *url);
/* After peerd_add(): the copy came from the origin, by a request that began `age_ms` ago. */
peerd_result peerd_fetched(peerd_client *client, const char *url, uint64_t age_ms);
/* The fetch failed or was abandoned, so the next waiter may fetch. */
peerd_result peerd_fetch_failed(peerd_client *client, const char *url);
/* The origin gave an error, or none in time. All waiters go to the origin. */
peerd_result peerd_origin_failed(peerd_client *client, const char *url);
/* More of the response has come, so the lease lasts another `collapse`. About once a second. */
peerd_result peerd_progress(peerd_client *client, const char *url);
/* The response cannot be shared. All waiters go to the origin, and none waits for a while. */
peerd_result peerd_uncacheable(peerd_client *client, const char *url);

/* Purges. With peerd's purge-siblings, these and peerd_purge() reach the siblings' proxies. */

/* As peerd_purge(), for a purge that was carried out `age_ms` ago. */
peerd_result peerd_invalidate(peerd_client *client, const char *url, uint64_t age_ms);
/* A Varnish ban, as `varnishadm ban` takes it. Siblings take up to 16 KiB. */
peerd_result peerd_ban(peerd_client *client, const char *expression);
/* No sibling's copy from before now is to be fetched. This concerns this node alone. */
peerd_result peerd_outdated(peerd_client *client, const char *url);

/*
 * With peerd_outcome() of a hit: the body that the sibling served had this size, or a negative one
 * if that is not known. peerd counts the origin's savings from it.
 */
peerd_result peerd_served_size(peerd_client *client, const char *url, int64_t body_bytes);

/* Adds to one of the counters that peerd keeps for this kind of proxy. */
peerd_result peerd_count(peerd_client *client, const char *name, uint32_t amount);

/* Sends the queue; with a timeout of 0, as much as goes at once. What is left stays queued. */
peerd_result peerd_flush(peerd_client *client, unsigned timeout_ms);
/* Flushes, then waits until peerd has applied the events, or says that it refused some. */
peerd_result peerd_sync(peerd_client *client, unsigned timeout_ms);

#ifdef __cplusplus
}
#endif

#endif
