/*
 * A publisher turns one cache's events into messages for its siblings, within a budget.
 *
 * It has no clock and does no I/O. Report each request, then the admissions and evictions that it
 * caused, then call cd_publisher_poll() until it returns false. Every reader gets every message.
 */
#ifndef CABDIGEST_PUBLISHER_H
#define CABDIGEST_PUBLISHER_H

#include "buf.h"
#include "keyset.h"
#include "message.h"

enum { CD_CAPACITY_AUTO = 0, CD_MAX_CAPACITY = 250000000 };

enum {
    CD_PACKET_PAYLOAD_BYTES = 1448, /* of TCP with timestamps over IPv4, at an MTU of 1,500 */
    CD_MAX_PACKET_OVERHEAD = 1000,  /* bytes */
};

typedef enum cd_accounting {
    CD_ACCOUNT_WIRE,  /* the bytes of each message */
    CD_ACCOUNT_MODEL, /* the paper's: |I| bits for a full digest, log2 |I| for a flip */
} cd_accounting;

typedef enum cd_removal {
    CD_EVICTED, /* for lack of room: seldom asked for again */
    CD_EXPIRED,
    CD_PURGED,
} cd_removal;

/* Whether the cache had the object when a request came. */
typedef enum cd_outcome {
    CD_HIT_IF_HELD, /* events are in order, so the set of keys knows */
    CD_HIT,
    CD_MISS,
} cd_outcome;

/* What a controller has chosen. */
typedef struct cd_tuning {
    uint64_t size_bits;
    uint32_t hashes;         /* 0 if the kind has none */
    uint64_t interval;       /* requests between updates */
    unsigned mode;           /* CAB's 1, 2 or 3, or 0 before any; cab-fp has 2, or 3 when starved */
    double fingerprint_bits; /* 0 if the kind has none */
} cd_tuning;

/* Counters over one segment, or over a publisher's life. */
typedef struct cd_tally {
    uint64_t requests;
    uint64_t hits;
    uint64_t false_positives; /* against the copy that siblings hold */
    uint64_t false_negatives;
    uint64_t full_digests;
    uint64_t patches;
    uint64_t heartbeats;
    uint64_t drops;   /* updates that were due, but that the budget could not pay for */
    double sent_bits; /* from either token bucket */
    double idle_bits; /* the part that the idle rate paid for */
} cd_tally;

typedef void cd_segment_observer(void *context, const cd_tally *segment, const cd_tuning *used);

/* Start from cd_publisher_defaults(). This never grows: a new parameter comes with a setter. */
typedef struct cd_publisher_config {
    const char *strategy;
    uint64_t epoch;          /* must differ between runs; take it at random */
    uint32_t capacity;       /* in objects, or CD_CAPACITY_AUTO */
    double budget_bytes;     /* for each request */
    double idle_bytes_per_s; /* on top of the budget */
    double miss_penalty;
    cd_accounting accounting;
    uint64_t segment_ms;   /* a segment with enough samples ends after this; 0 for never */
    uint64_t heartbeat_ms; /* the longest silence; 0 for no heartbeats */

    /* With both set, cab keeps this configuration and its controller is off. */
    uint32_t static_size_bits;
    uint64_t static_interval;

    cd_segment_observer *on_segment; /* optional; must not call the publisher */
    void *context;
} cd_publisher_config;

typedef struct cd_publisher_status {
    const char *strategy;
    cd_stamp stamp;
    uint64_t objects;
    uint32_t capacity;
    cd_tuning tuning;
    bool pending; /* some change has yet to be published */
    uint64_t segments;
    uint64_t segment_requests; /* T */
    cd_tally segment;          /* the one under way */
    cd_tally total;
} cd_publisher_status;

typedef struct cd_publisher cd_publisher;

cd_publisher_config cd_publisher_defaults(void);

/* The name of the `i`th strategy, or NULL past the last. */
const char *cd_publisher_strategy(size_t i);

cd_publisher *cd_publisher_new(const cd_publisher_config *config, cd_error *err);
void cd_publisher_free(cd_publisher *pub);

/* Adds a key, or gives it a new expiry (Unix time, or CD_NEVER). False when out of memory. */
bool cd_publisher_add(cd_publisher *pub, const cd_key *key, uint32_t expires);
/* Says whether the key was there. */
bool cd_publisher_remove(cd_publisher *pub, const cd_key *key, cd_removal why);
/* The proxy served a request. This accrues budget, and the controller measures errors on it. */
void cd_publisher_request(cd_publisher *pub, const cd_key *key, cd_outcome outcome);
/* A hint that events for these few dozen keys come next, so that their cache misses overlap. */
void cd_publisher_prefetch(const cd_publisher *pub, const cd_key *keys, size_t count);
/* Removes what has expired by this Unix time. A large set takes several calls. */
void cd_publisher_expire(cd_publisher *pub, uint32_t unix_time);

/* Gives the next message, if one is due and paid for. `now_ms` is on any steady clock. */
bool cd_publisher_poll(cd_publisher *pub, uint64_t now_ms, cd_message *message);

/* Does a slice of long work, such as a resize, and says whether more remains. */
bool cd_publisher_work(cd_publisher *pub);

/* Publishes what is pending free of charge. For when no reader is connected. */
bool cd_publisher_refresh(cd_publisher *pub, cd_message *message);

/* Appends a full digest of what readers hold, for one that joins. It is not charged. */
bool cd_publisher_snapshot(const cd_publisher *pub, cd_buf *out);
/* Appends a heartbeat for the same state, which lets a reader that resumes check its copy. */
bool cd_publisher_heartbeat(const cd_publisher *pub, cd_buf *out);

/* What a reader that is up to date would answer. */
bool cd_publisher_advertises(const cd_publisher *pub, const cd_key *key);
const cd_keyset *cd_publisher_keys(const cd_publisher *pub);
cd_publisher_status cd_publisher_describe(const cd_publisher *pub);

bool cd_publisher_set_budget(cd_publisher *pub, double budget_bytes, double idle_bytes_per_s,
                             cd_error *err);

/*
 * Charges each packet this many bytes more; 0 until it is called. A message takes a packet for each
 * CD_PACKET_PAYLOAD_BYTES or part of that. The controllers plan with the charge, and `sent_bits`
 * includes it. CD_ACCOUNT_MODEL has no packets, and accepts only 0.
 */
bool cd_publisher_set_packet_overhead(cd_publisher *pub, uint32_t bytes, cd_error *err);

/*
 * How many siblings read this digest; 1 until it is called. With two or more, cab keeps its false
 * positives low enough for a lookup that tests that many digests. A rise applies at once, and a
 * fall when the segment ends, so a reader that reconnects causes no resize. Call it before
 * cd_publisher_restore(), and follow it with cd_publisher_refresh() while no reader is connected.
 */
void cd_publisher_set_readers(cd_publisher *pub, uint32_t readers);

/* The packets that the messages counted in `total` took, for each reader. */
uint64_t cd_publisher_packets(const cd_publisher *pub);

/*
 * The chance that the digest which readers hold says yes to an object that was never in it. This is
 * what a sibling sees on its misses, but for removals that it has yet to be sent.
 */
double cd_publisher_false_positive_rate(const cd_publisher *pub);

/*
 * What the controller has learned, without the keys. Restore it after the keys have been added.
 * What another strategy saved is accepted and ignored.
 */
bool cd_publisher_save(const cd_publisher *pub, cd_buf *out);
bool cd_publisher_restore(cd_publisher *pub, cd_span saved, cd_error *err);

#endif
