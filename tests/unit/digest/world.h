/*
 * A full mesh in one process: the library's publishers, journals and replicas, joined as peerd
 * joins them, over links that fail. All that happens follows from one seed.
 */
#ifndef TESTS_UNIT_DIGEST_WORLD_H
#define TESTS_UNIT_DIGEST_WORLD_H

#include "cabdigest/journal.h"
#include "cabdigest/publisher.h"
#include "cabdigest/replica.h"

enum { WORLD_NODES = 12, WORLD_OBJECTS = 8000, WORLD_STEP_MS = 100 };

typedef struct world_node {
    cd_publisher_config config;
    cd_publisher *publisher; /* NULL while the node is down */
    cd_journal *journal;
    cd_buf saved;
    uint64_t back_at_ms;

    /* The proxy: the truth that its siblings must come to know. */
    uint32_t expires[WORLD_OBJECTS]; /* 0 for an object that is not cached */
    uint32_t slots;                  /* objects that are equal modulo this evict each other */
    uint32_t requests_per_step;

    int64_t clock_skew_ms;
    int64_t calendar_skew_s;

    /* Our own accounts, over all of the node's lives. */
    double allowed_bytes;
    uint64_t sent_bytes;
    uint64_t segments;
    uint64_t overspent_segments;
} world_node;

typedef struct world_link {
    cd_replica *replica; /* NULL while its reader is down */
    bool connected;
    cd_cursor cursor;
    size_t free_bytes; /* what remains of a joiner's first digest, which is counted apart */
    uint64_t charged_bytes;
    bool wants_full;
    uint64_t active_ms; /* when a byte last came */
    uint64_t heard_ms;  /* and a whole message */
    uint64_t retry_at_ms;
    uint64_t frozen_until_ms;
} world_link;

/* How often each thing happened, so that a test can tell that it did. */
typedef struct world_counters {
    uint64_t losses, cuts, restarts, clock_jumps, recoveries, joins, resumptions, lost_readers;
    uint64_t overspendings;
} world_counters;

typedef struct world {
    uint64_t seed;
    uint64_t now_ms;
    bool stormy; /* faults happen */
    bool busy;   /* clients send requests */
    world_node nodes[WORLD_NODES];
    world_link links[WORLD_NODES][WORLD_NODES]; /* from publisher to reader */
    world_counters counters;
} world;

/* With no `strategy`, a node picks one each time that it starts. */
world *world_new(uint64_t seed, const char *strategy);
void world_free(world *w);

void world_step(world *w);

#endif
