#include "digest/lease/keep.h"

#include <stdlib.h>
#include <sys/param.h>

#include "digest/core/lru.h"

enum {
    HOT_FETCHES = 3,
    OBJECTS_PER_WINDOW_KEY = 4,
    MIN_WINDOW_KEYS = 64, /* so that a cache that is still empty can find hot keys */
    MAX_WINDOW_KEYS = 1 << 18,
    FULL_WITHIN_PART = 16, /* of its objects: proxies evict in batches, down to a low-water mark */
};

typedef struct recent_key {
    cd_lru_entry entry;
    unsigned fetches;
} recent_key;

struct cd_keep {
    cd_keep_rule rule;
    cd_lru window;
    uint64_t peak_objects;      /* it falls by one with each object stored below it */
    uint64_t stores_until_room; /* so many more without an eviction show that there is room */
};

static const char *const rule_names[] = {
    [CD_KEEP_UNSET] = "unset",
    [CD_KEEP_ALWAYS] = "always",
    [CD_KEEP_NEVER] = "never",
    [CD_KEEP_HOT] = "hot",
};

bool cd_keep_rule_parse(const char *name, cd_keep_rule *rule)
{
    for (cd_keep_rule r = CD_KEEP_ALWAYS; r <= CD_KEEP_HOT; r++) {
        if (strcmp(name, rule_names[r]) == 0) {
            *rule = r;
            return true;
        }
    }
    return false;
}

const char *cd_keep_rule_name(cd_keep_rule rule)
{
    return rule_names[rule];
}

cd_keep *cd_keep_new(cd_keep_rule rule, uint64_t seed)
{
    cd_keep *keep = malloc(sizeof *keep);
    if (!keep)
        return NULL;
    *keep = (cd_keep){rule};
    cd_lru_init(&keep->window, sizeof(recent_key), seed);
    return keep;
}

void cd_keep_free(cd_keep *keep)
{
    if (keep)
        cd_lru_free(&keep->window);
    free(keep);
}

bool cd_keep_decide(cd_keep *keep, const cd_key *key, uint64_t cache_objects)
{
    if (keep->rule != CD_KEEP_HOT)
        return keep->rule == CD_KEEP_ALWAYS;
    recent_key *recent = cd_lru_use(&keep->window, cd_shorten(key), 0);
    if (!recent)
        return false;
    recent->fetches = MIN(recent->fetches + 1, HOT_FETCHES);
    const bool hot = recent->fetches == HOT_FETCHES;
    const uint64_t window_keys = MAX(cache_objects / OBJECTS_PER_WINDOW_KEY, MIN_WINDOW_KEYS);
    cd_lru_trim(&keep->window, MIN(window_keys, MAX_WINDOW_KEYS));
    return hot;
}

void cd_keep_note_stored(cd_keep *keep, uint64_t cache_objects)
{
    keep->peak_objects = MAX(keep->peak_objects, cache_objects + 1) - 1;
    keep->stores_until_room -= keep->stores_until_room > 0;
}

void cd_keep_note_evicted(cd_keep *keep, uint64_t cache_objects)
{
    keep->stores_until_room = cache_objects / FULL_WITHIN_PART + FULL_WITHIN_PART;
}

bool cd_keep_has_room(const cd_keep *keep, uint64_t cache_objects)
{
    return keep->stores_until_room == 0 ||
           cache_objects + 2 * keep->peak_objects / FULL_WITHIN_PART + 1 < keep->peak_objects;
}
