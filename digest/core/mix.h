/* Integer mixing, for checksums of our own and for seeded, repeatable randomness. */
#ifndef CABDIGEST_MIX_H
#define CABDIGEST_MIX_H

#include <stdint.h>

/* One output of SplitMix64 for the state `x`. It is a bijection. */
static inline uint64_t cd_mix(uint64_t x)
{
    x += UINT64_C(0x9e3779b97f4a7c15);
    x = (x ^ x >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    x = (x ^ x >> 27) * UINT64_C(0x94d049bb133111eb);
    return x ^ x >> 31;
}

/* Maps the top 32 bits of `hash` evenly onto [0, range). */
static inline uint32_t cd_scale(uint64_t hash, uint32_t range)
{
    return (uint32_t)((hash >> 32) * range >> 32);
}

/* The next number in [0, range) of the sequence that `state` stands for. Not for secrets. */
static inline uint32_t cd_random_below(uint64_t *state, uint32_t range)
{
    *state = cd_mix(*state);
    return cd_scale(*state, range);
}

#endif
