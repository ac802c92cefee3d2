#include "peerd/node/savings.h"

#include <ctype.h>
#include <sys/param.h>

#include "digest/purge/url.h"
#include "digest/util/clock.h"
#include "digest/util/json.h"
#include "digest/util/options.h"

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
    *s = (savings){.since_s = (uint64_t)clock_unix_s(), .hosts[0].name = "(other)"};
    cd_lru_init(&s->recent, sizeof(served_object), seed);
}

void savings_free(savings *s)
{
    cd_lru_free(&s->recent);
    json_decref(s->earlier);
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

static host_savings *host_named(savings *s, slice name)
{
    host_savings wanted = {0};
    host_savings *other = &s->hosts[0];
    for (size_t i = 0; i < name.len; i++) {
        const unsigned char c = (unsigned char)name.at[i];
        if (i + 1 == sizeof wanted.name || !(isalnum(c) || (c && strchr(".-_:[]", c))))
            return other;
        wanted.name[i] = (char)tolower(c);
    }
    host_savings *least = &s->hosts[1];
    for (host_savings *h = least; h < s->hosts + SAVINGS_MAX_HOSTS && name.len > 0; h++) {
        if (strcmp(h->name, wanted.name) == 0)
            return h;
        if (least->name[0] && (!h->name[0] || h->fetches < least->fetches))
            least = h;
    }
    if (name.len == 0)
        return other;
    other->fetches += least->fetches;
    other->bytes += least->bytes;
    other->errors_prevented += least->errors_prevented;
    *least = wanted;
    return least;
}

host_savings *savings_of_host(savings *s, slice url)
{
    return host_named(s, cd_url_split(url).host);
}

json_t *savings_totals(const savings *s, uint64_t requests, uint64_t hits)
{
    const struct {
        const char *name;
        uint64_t value;
    } counters[] = {{"requests", requests},
                    {"hits", hits},
                    {"served_misses", s->served_misses},
                    {"served_repeats", s->repeats},
                    {"saved_bytes", s->saved_bytes},
                    {"saved_with_size", s->sized},
                    {"errors_prevented", s->errors_prevented}};
    json_t *totals = json_pack("{sI s{}}", "since", (json_int_t)s->since_s, "hosts");
    for (size_t i = 0; i < COUNT_OF(counters); i++) {
        const uint64_t sum = (uint64_t)count_at(s->earlier, counters[i].name) + counters[i].value;
        json_object_set_new(totals, counters[i].name, json_integer((json_int_t)sum));
    }
    for (const host_savings *h = s->hosts; h < s->hosts + SAVINGS_MAX_HOSTS; h++)
        if (h->fetches > 0 || h->errors_prevented > 0)
            json_object_set_new(json_object_get(totals, "hosts"), h->name,
                                json_pack("{sI sI sI}", "fetches", (json_int_t)h->fetches, "bytes",
                                          (json_int_t)h->bytes, "errors_prevented",
                                          (json_int_t)h->errors_prevented));
    return totals;
}

void savings_restore(savings *s, json_t *totals)
{
    s->earlier = json_incref(totals);
    if (count_at(totals, "since") > 0)
        s->since_s = (uint64_t)count_at(totals, "since");
    const char *name;
    const json_t *saved;
    json_object_foreach (json_object_get(totals, "hosts"), name, saved) {
        host_savings *h = host_named(s, slice_of(name));
        h->fetches += (uint64_t)count_at(saved, "fetches");
        h->bytes += (uint64_t)count_at(saved, "bytes");
        h->errors_prevented += (uint64_t)count_at(saved, "errors_prevented");
    }
}
