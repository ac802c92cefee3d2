/* The keep rule: whether a copy that a node fetched from a sibling is worth evicting others for. */
#ifndef CABDIGEST_LEASE_KEEP_H
#define CABDIGEST_LEASE_KEEP_H

#include "cabdigest/key.h"

typedef enum cd_keep_rule {
    CD_KEEP_UNSET, /* each proxy does as it would without the rule */
    CD_KEEP_ALWAYS,
    CD_KEEP_NEVER,
    CD_KEEP_HOT,
} cd_keep_rule;

/* Takes "always", "never" or "hot". */
bool cd_keep_rule_parse(const char *name, cd_keep_rule *rule);
/* Those, or "unset". */
const char *cd_keep_rule_name(cd_keep_rule rule);

typedef struct cd_keep cd_keep;

/* `seed` is as for cd_keyset_new(). NULL when out of memory. */
cd_keep *cd_keep_new(cd_keep_rule rule, uint64_t seed);
/* Accepts NULL. */
void cd_keep_free(cd_keep *keep);

/*
 * Counts one fetch from a sibling, and says whether to store the copy; false under CD_KEEP_UNSET.
 * A key is hot at its third fetch while it stays among the last `cache_objects` / 4 keys fetched.
 */
bool cd_keep_decide(cd_keep *keep, const cd_key *key, uint64_t cache_objects);

/*
 * Under CD_KEEP_HOT the other copies are stored too, as the first to be evicted or else while there
 * is room. For a cache whose size is unknown, these tell whether there is: it is full while it has
 * lately removed objects, and holds nearly as many as it ever has. Each takes the count of those.
 */
void cd_keep_note_stored(cd_keep *keep, uint64_t cache_objects);
void cd_keep_note_evicted(cd_keep *keep, uint64_t cache_objects);
bool cd_keep_has_room(const cd_keep *keep, uint64_t cache_objects);

#endif
