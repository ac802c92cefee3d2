/* Ways to decide which cache, if any, to ask for an object. */
#ifndef REPLAY_STRATEGY_H
#define REPLAY_STRATEGY_H

#include "cabdigest/publisher.h"
#include "digest/replay/sim/config.h"

/* One segment of a controller's life. */
typedef struct segment_record {
    uint64_t end;  /* the number of its last request, among those of all nodes */
    uint32_t file; /* of that request */
    bool complete; /* the input did not end first */
    cd_tally counters;
    cd_tuning tuning;
} segment_record;

typedef struct digest_params {
    const sim_config *config;
    const char *strategy;
    cache_size capacity;
    double budget_bytes;
    double miss_penalty;
    unsigned readers;
    cd_buf *timeline; /* gets a segment_record for each segment, unless it is NULL */
    uint32_t packet_overhead_bytes;
} digest_params;

/* What a node sent on one link. */
typedef struct traffic {
    double bytes;
    uint64_t messages;
    double worst_segment_bytes_per_request; /* over whole segments; 0 if there was none */
    cd_tuning tuning;                       /* at the end */
    uint64_t drops;                         /* updates that the budget held back */
} traffic;

/* A request that a node has answered, and what that did to its cache. */
typedef struct served_request {
    const request *request;
    uint64_t number; /* among those of all nodes, from 1 */
    uint64_t time_ms;
    const cd_key *victims; /* evicted before the admission */
    uint32_t evictions;
    bool admitted;
} served_request;

/* One node's digest, and the copy that its siblings hold. Each is a file behind this interface. */
typedef struct digest_ops {
    size_t state_bytes; /* the size of `self`, which the caller zeroes and frees */
    bool (*start)(void *self, const digest_params *params, cd_error *err);
    void (*stop)(void *self); /* also after a failed start */
    /* Time passes, up to just before something happens at any node. */
    bool (*wait_until)(void *self, uint64_t time_ms, cd_error *err);
    bool (*test)(const void *self, const cd_key *key);
    bool (*observe)(void *self, const served_request *served, cd_error *err);
    void (*expire)(void *self, const cd_key *keys, size_t count);
    traffic (*finish)(void *self);
    /* Optional: a hint that these keys are about to be observed. */
    void (*expect)(const void *self, const cd_key *keys, size_t count);
} digest_ops;

extern const digest_ops engine_digest, hourly_digest;

typedef enum method {
    BY_DIGEST,       /* ask a cache whose digest says yes */
    BY_GRID,         /* the same, under every static configuration at once */
    BY_ORIGIN_ONLY,  /* go to the origin */
    BY_QUERYING_ONE, /* always ask the next cache */
    BY_QUERYING_ALL, /* always ask them all at once, and fetch from one that says yes */
    BY_HASHING,      /* ask the key's owner, which fetches on a miss */
    BY_ORACLE,       /* ask exactly when a cache has it */
} method;

typedef struct strategy {
    const char *name; /* NULL for the library's, which share an entry */
    const char *summary;
    method method;
    const digest_ops *digest;
    bool has_budget;
    bool is_static;
    bool needs_clock;
    bool needs_mesh;
    bool may_lease;     /* and may keep what is hot: both take a peerd */
    bool default_alone; /* run by default on one cache */
    bool default_in_mesh;
} strategy;

/* NULL past the last. The library's come first. */
const char *strategy_name(size_t i);
/* The name must be one of those. */
const strategy *strategy_named(const char *name);

/* What it is, in a phrase. */
const char *strategy_summary(const char *name);

/* Whether peerd can run it. */
static inline bool strategy_is_peerds(const strategy *s)
{
    return !s->name;
}

/* Whether a node that runs it ever chooses whether to store a sibling's copy. */
static inline bool strategy_takes_copies(const strategy *s)
{
    return s->method != BY_ORIGIN_ONLY && s->method != BY_HASHING;
}

#endif
