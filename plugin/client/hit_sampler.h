/*
 * Bounds what a busy proxy tells peerd of its hits. Each is reported until a burst is used up. From
 * then on about 100 a second are, chosen at random, and each stands for those skipped before it.
 */
#ifndef PLUGIN_CLIENT_HIT_SAMPLER_H
#define PLUGIN_CLIENT_HIT_SAMPLER_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

/* Such functions are linked side by side, since what they cost is mostly the CPU's cache misses. */
#define ON_EVERY_HIT __attribute__((hot))

enum { HIT_SAMPLER_BURST = 2048, HIT_SAMPLER_INTERVAL_MS = 10 };

/* It starts as all zeros. Any thread may use it. */
typedef struct hit_sampler {
    _Atomic int32_t left_to_skip; /* below 0 while a thread has the other fields */
    int32_t skip;
    uint64_t paid_until_ms; /* each sample adds an interval */
} hit_sampler;

/* Call it for each hit. If it is true, hit_sampler_take() must follow. */
static inline bool hit_sampler_chooses(hit_sampler *sampler)
{
    return atomic_fetch_sub(&sampler->left_to_skip, 1) == 0;
}

/* How many hits the chosen one stands for, itself included. */
uint32_t hit_sampler_take(hit_sampler *sampler, uint64_t now_ms);

#endif
