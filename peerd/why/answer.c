#include "peerd/why/answer.h"

#include <inttypes.h>

#include "digest/purge/lines.h"
#include "digest/purge/url.h"
#include "digest/util/clock.h"
#include "digest/util/json.h"
#include "peerd/node/events.h"

/* A proxy behind a TLS terminator keeps an https URL under http, so both schemes are tried. */
size_t why_keys(const node *n, slice url, cd_key keys[MAX_KEYS_OF_URL])
{
    static const char *const schemes[] = {"http", "https"};
    const cd_url_parts parts = cd_url_split(url);
    size_t count = 0;
    keys[count++] = node_key_of(n, url);
    for (size_t i = 0; i < COUNT_OF(schemes) && parts.host.len > 0; i++) {
        slice path = parts.path;
        path = slice_until(&path, '#');
        cd_buf other = {0};
        cd_buf_printf(&other, "%s://%.*s/%.*s", schemes[i], (int)parts.host.len, parts.host.at,
                      (int)path.len, path.at);
        keys[count] = node_key_of(n, slice_of_bytes(other.data, other.len));
        count += !other.failed && !cd_key_equal(&keys[count], &keys[0]);
        cd_buf_free(&other);
    }
    return unshared_find_keys(&n->unshared, url, keys, count);
}

static json_t *seconds(uint64_t ms)
{
    return ms == CD_AGE_UNKNOWN ? json_null() : json_real((double)ms / 1000);
}

static json_t *copy_json(const node *n, const cd_entry *copy)
{
    const uint32_t fresh_until = node_fresh_until(n, copy);
    const json_int_t left_s = (json_int_t)fresh_until - clock_unix_s();
    return json_pack("{so sb so so}", "key",
                     json_sprintf("%016" PRIx64 "%016" PRIx64, cd_key_half(&copy->key, 0),
                                  cd_key_half(&copy->key, 1)),
                     "fresh", left_s > 0, "age_seconds", seconds(node_copy_age_ms(n, &copy->key)),
                     "fresh_seconds", fresh_until == CD_NEVER ? json_null() : json_integer(left_s));
}

static json_t *bar_json(const bar *b)
{
    if (!b->reason)
        return json_null();
    return json_pack("{ss ss so}", "reason", b->reason, "kind", cd_purge_kind_name(b->purge.kind),
                     "age_seconds", seconds(b->age_ms));
}

/* The text and the fix are those that the plugins give in their status. */
static json_t *unshared_json(const node *n, const feeds *f, const unshared_entry *entry)
{
    if (!entry)
        return json_null();
    json_t *found = json_pack("{ss so so}", "kind", reasons_key(entry->kind), "reason",
                              json_text(slice_of(entry->reason)), "age_seconds",
                              seconds(uv_now(n->loop) - entry->entry.used_ms));
    json_t *plugins = feeds_status(f);
    const char *name;
    const json_t *status;
    json_object_foreach (plugins, name, status) {
        const json_t *reason = reasons_find(status, entry->kind, entry->reason);
        if (reason)
            json_object_update_new(found,
                                   json_pack("{sO sO}", "text", json_object_get(reason, "text"),
                                             "fix", json_object_get(reason, "fix")));
    }
    json_decref(plugins);
    return found;
}

json_t *why_answer(const node *n, const feeds *f, slice url)
{
    cd_key keys[MAX_KEYS_OF_URL];
    const size_t count = why_keys(n, url, keys);
    json_t *copies = json_array();
    bool is_fetching = false;
    bar last_bar = {0};
    const unshared_entry *last_reason = NULL;
    for (size_t i = 0; i < count; i++) {
        const cd_entry *copy = cd_keyset_find(node_keys(n), &keys[i]);
        if (copy && copy->expires > clock_unix_s())
            json_array_append_new(copies, copy_json(n, copy));
        is_fetching |= n->leases && cd_leases_is_fetching(n->leases, &keys[i]);
        const bar b = node_find_bar(n, &keys[i], url);
        if (b.reason && (!last_bar.reason || b.age_ms < last_bar.age_ms))
            last_bar = b;
        const unshared_entry *reason = unshared_find(&n->unshared, &keys[i]);
        if (reason && (!last_reason || reason->entry.used_ms > last_reason->entry.used_ms))
            last_reason = reason;
    }
    return json_pack("{so sb so so sb}", "copies", copies, "fetching", is_fetching, "bar",
                     bar_json(&last_bar), "unshared", unshared_json(n, f, last_reason),
                     "knows_all_keys", !n->unshared.has_dropped_urls);
}
