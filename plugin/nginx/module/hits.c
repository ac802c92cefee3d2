#include "plugin/nginx/module/hits.h"

#include "plugin/nginx/module/link.h"

enum { SLOTS = 4096, FLUSH_MS = 200 };

typedef struct hit_count {
    const ngx_http_file_cache_t *zone;
    u_char name[NGX_HTTP_CACHE_KEY_LEN];
    ngx_uint_t count; /* 0 if the slot is free */
} hit_count;

/* An open-addressed table, which is flushed before it is half full. */
static struct {
    hit_count slots[SLOTS];
    uint16_t used[SLOTS / 2];
    size_t used_count;
    ngx_event_t timer;
} hits;

void hits_flush(void)
{
    for (size_t i = 0; i < hits.used_count; i++) {
        hit_count *slot = &hits.slots[hits.used[i]];
        link_send_later("module hit %ui %V %*xs", slot->count, &slot->zone->shm_zone->shm.name,
                        sizeof slot->name, slot->name);
        slot->count = 0;
    }
    hits.used_count = 0;
}

static void on_timer(ngx_event_t *timer)
{
    (void)timer;
    hits_flush();
}

static bool is_taken(const hit_count *slot, const ngx_http_cache_t *cache)
{
    return slot->count > 0 && (slot->zone != cache->file_cache ||
                               memcmp(slot->name, cache->key, sizeof slot->name) != 0);
}

void hits_count(const ngx_http_cache_t *cache)
{
    size_t at = ((size_t)cache->key[0] << 8 | cache->key[1]) % SLOTS;
    while (is_taken(&hits.slots[at], cache))
        at = (at + 1) % SLOTS;
    hit_count *slot = &hits.slots[at];
    slot->count++;
    if (slot->count > 1)
        return;
    slot->zone = cache->file_cache;
    memcpy(slot->name, cache->key, sizeof slot->name);
    hits.used[hits.used_count++] = (uint16_t)at;
    if (hits.used_count == COUNT_OF(hits.used))
        hits_flush();
    if (hits.timer.timer_set)
        return;
    hits.timer =
        (ngx_event_t){.data = &hits, .handler = on_timer, .log = ngx_cycle->log, .cancelable = 1};
    ngx_add_timer(&hits.timer, FLUSH_MS);
}
