/* The messages of doc/internals/leases.md, and their encoding. */
#ifndef CABDIGEST_LEASE_MESSAGE_H
#define CABDIGEST_LEASE_MESSAGE_H

#include "digest/core/lru.h"
#include "digest/lease/leases.h"

/* The values are those of the wire. */
typedef enum cd_lease_type {
    CD_LEASE_CLAIM,       /* to an owner: may I fetch this? */
    CD_LEASE_RECLAIM,     /* the same, since the holder of this generation cannot supply it */
    CD_LEASE_RENEW,       /* to an owner: refer askers to me for this long; it has no reply */
    CD_LEASE_CONFIRM,     /* to a node whose digest says yes: do you have this? */
    CD_LEASE_QUERY,       /* the same, to the holder that an owner referred to */
    CD_LEASE_PING,        /* to an unresponsive member */
    CD_LEASE_GRANT,       /* you fetch it */
    CD_LEASE_REFER,       /* ask this holder */
    CD_LEASE_WAIT,        /* I am fetching it, and another reply follows */
    CD_LEASE_HAVE,        /* my proxy can serve it */
    CD_LEASE_LACK,        /* it cannot */
    CD_LEASE_UNCACHEABLE, /* and nobody's will */
    CD_LEASE_PONG,
    CD_LEASE_EXPIRED, /* a LACK, because the lease ran out during the wait */
    CD_LEASE_STALE,   /* a HAVE of an expired copy, only to a request that wants one */
} cd_lease_type;

typedef enum cd_lease_flag {
    CD_LEASE_STALE_WANTED = 1 << 0,   /* of CONFIRM and QUERY */
    CD_LEASE_AT_ONCE = 1 << 1,        /* of CONFIRM: say what you have now, and never WAIT */
    CD_LEASE_ORIGIN_FAILING = 1 << 2, /* of LACK: do not queue for this key */
} cd_lease_flag;

_Static_assert(CD_LEASE_STALE + 1 == CD_LEASE_MESSAGE_TYPES, "every type is counted");

/* Each type uses only some of the fields. */
typedef struct cd_lease_message {
    cd_lease_type type;
    uint16_t tag; /* a reply repeats its request's */
    cd_short_key short_key;
    cd_key key;
    uint32_t holder;    /* the low bits of its id */
    uint8_t generation; /* tells one grant of a key from the next */
    uint64_t time_ms;   /* of HAVE, the copy's age or CD_AGE_UNKNOWN; of RENEW, the duration */
    uint32_t purge_tag; /* of HAVE, as cd_barrier describes it; left out if it is 0 */
    uint8_t flags;      /* of cd_lease_flag; left out if there are none */
    uint64_t variants;  /* of HAVE, their summary; left out if it is 0 */
} cd_lease_message;

void cd_lease_encode(const cd_lease_message *message, cd_buf *body);
/* False for an unknown type or a short body. Extra bytes are left for later versions. */
bool cd_lease_decode(unsigned type, cd_span body, cd_lease_message *message);

#endif
