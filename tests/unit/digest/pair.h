/* A publisher and a replica in one process, with a clock that the test moves. */
#ifndef TESTS_UNIT_DIGEST_PAIR_H
#define TESTS_UNIT_DIGEST_PAIR_H

#include "cabdigest/publisher.h"
#include "cabdigest/replica.h"

typedef struct pair {
    cd_publisher *pub;
    cd_replica *replica;
    uint64_t now_ms;
    uint64_t bytes; /* delivered since the join */
} pair;

/* A well-spread key for each number. */
cd_key key_of(uint64_t number);

/* The defaults, without any timer. */
cd_publisher_config untimed_config(uint32_t capacity, double budget_bytes);

pair pair_new(const cd_publisher_config *config);
void pair_free(pair *p);

/* Gives the replica a full digest. */
void pair_join(pair *p);
/* Finishes long work, and delivers every message that is due. */
void pair_deliver(pair *p);
/* Moves the clock in the small steps that a daemon would. */
void pair_wait(pair *p, uint64_t ms);

/* Whether the replica holds, byte for byte, what was published. */
bool pair_agrees(const pair *p);

#endif
