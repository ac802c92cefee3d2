/* Roughly how often each key has been requested of late, in fixed memory. Keys may share a count.
 */
#ifndef PEERD_NODE_USES_H
#define PEERD_NODE_USES_H

#include "cabdigest/keyset.h"

enum { USE_COUNTERS = 1 << 20 };

/* All zeros at first. */
typedef struct use_counts {
    uint32_t since_halved;
    uint16_t counters[USE_COUNTERS];
} use_counts;

/* Each takes NULL, which counts nothing. */
void uses_note(use_counts *uses, const cd_key *key, unsigned count);
/* For an object that comes with a sibling's count. */
void uses_add(use_counts *uses, const cd_key *key, unsigned count);
unsigned uses_of(const use_counts *uses, const cd_key *key);
/* Whether most of a sample of these keys have a lower count. Each `round` has its own sample. */
bool uses_exceed_most(const use_counts *uses, unsigned count, const cd_keyset *keys,
                      uint64_t round);

#endif
