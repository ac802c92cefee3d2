#include "peerd/node/savings.h"

#include <sys/param.h>

#include "digest/util/clock.h"

enum {
    MIN_RECENT_OBJECTS = 1 << 12, /* a cache that is still filling holds more than it has now */
    MAX_RECENT_OBJECTS = 1 << 18,
};

typedef struct served_object {
    cd_lru_entry entry;
    uint32_t expires; /* CD_NEVER if it is not known, which can only understate the savings */
} served_object;

static bool is_fresh(const served_object *object)
{
    return object && object->expires > clock_unix_s();
}

void savings_init(savings *s, uint64_t seed)
{
    *s = (savings){0};
    cd_lru_init(&s->recent, sizeof(served_object), seed);
}

void savings_free(savings *s)
{
    cd_lru_free(&s->recent);
}

bool savings_note_served(savings *s, const cd_key *key, const cd_entry *stored, uint64_t capacity)
{
    const bool is_repeat = is_fresh(cd_lru_find(&s->recent, cd_shorten(key)));
    served_object *object = cd_lru_use(&s->recent, cd_shorten(key), 0);
    if (object && !is_repeat) {
        const bool is_this_copy = stored && stored->expires > clock_unix_s();
        object->expires = is_this_copy ? stored->expires : CD_NEVER;
    }
    cd_lru_trim(&s->recent, MIN(MAX(capacity, MIN_RECENT_OBJECTS), MAX_RECENT_OBJECTS));
    s->repeats += is_repeat;
    return !is_repeat;
}

void savings_note_stored(savings *s, const cd_key *key, uint32_t expires)
{
    served_object *object = cd_lru_find(&s->recent, cd_shorten(key));
    if (is_fresh(object))
        object->expires = expires;
    else
        cd_lru_remove(&s->recent, object);
}

void savings_note_removed(savings *s, const cd_key *key)
{
    cd_lru_remove(&s->recent, cd_lru_find(&s->recent, cd_shorten(key)));
}
