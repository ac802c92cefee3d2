#include "plugin/nginx/module/handover.h"

#include "digest/purge/lines.h"
#include "plugin/nginx/module/attempt.h"
#include "plugin/nginx/module/entry.h"
#include "plugin/nginx/module/zones.h"

enum { POOL_BYTES = 4096, REQUEST_BYTES = 512 + NGINX_MAX_ZONE_LEN };

typedef struct handover {
    ngx_pool_t *pool; /* which has this too */
    take_order order; /* without its texts */
    const shared_zone *zone;
    cd_key name;
    sibling_fetch fetch;
    entry_writer writer;
    cd_copy copy;
    cd_cover cover; /* when the file's head was written */
    u_char request[REQUEST_BYTES];
} handover;

static void finish(handover *h, const char *outcome)
{
    link_send("taken %uL %s", h->order.number, outcome);
    fetch_end(&h->fetch);
    store_end(&h->writer);
    ngx_destroy_pool(h->pool);
}

static void on_readable(sibling_fetch *fetch)
{
    handover *h = fetch->context;
    const ngx_int_t result = store_body(&h->writer, fetch);
    if (result == NGX_AGAIN)
        return;
    const bool is_stored =
        result == NGX_OK && purges_check(&h->copy) <= h->cover && store_commit(&h->writer);
    if (is_stored)
        link_send("module stored");
    finish(h, is_stored ? "stored" : "failed");
}

static bool is_wanted_file(const handover *h, const nginx_file *file)
{
#if nginx_version >= 1023000
    if (file->vary.len > 0 && !head_varies_within(file->head, file->vary))
        return false;
#endif
    const cd_key main_name = entry_name(file->key);
    return cd_key_equal(&main_name, &h->name) ||
           (file->vary.len > 0 && cd_key_equal(&file->variant, &h->name));
}

static void describe_copy(handover *h, const nginx_file *file)
{
    nginx_text url;
    const cd_key main_name = entry_name(file->key);
    nginx_mesh_url(&h->zone->forms, h->zone->name, file->key, &main_name, &url);
    h->copy.name = slice_in_pool(h->pool, nginx_text_slice(&url));
    h->copy.url = file->note.url;
    h->copy.tags = stamp_tags_of_head(h->pool, file->head, &file->note);
}

/* Takes the start of the sibling's file, and puts its times on this node's clock. */
static bool read_file(handover *h, const response_head *head, entry_head *entry)
{
    const slice start = slice_in_pool(
        h->pool, (slice){h->fetch.bytes + head->bytes, (size_t)head->entry.head_bytes});
    nginx_file file;
    if (!start.at || !nginx_file_parse((cd_span){writable(start.at), start.len}, &file, NULL) ||
        !is_wanted_file(h, &file))
        return false;
    h->fetch.taken = head->bytes + start.len;
    describe_copy(h, &file);
    *entry = (entry_head){.key = file.key, .head = file.head};
    memcpy(&entry->fields, start.at, sizeof entry->fields);
    /* No longer than the sibling's, so that the file's head still fits proxy_buffer_size. */
    entry->note = stamp_note(h->pool, &h->copy, file.head,
                             (size_t)(start.at + start.len - file.head.at) - file.head.len);
    entry_set_times(&entry->fields, &head->entry, h->fetch.answered_unix_ms);
    return h->copy.name.at && entry->fields.body_start == start.len &&
           entry->fields.etag_len <= sizeof entry->fields.etag;
}

static bool is_held(const handover *h, const entry_head *entry)
{
    const cd_key place = store_place(h->zone, entry, h->pool);
    cache_entry own;
    return entry_open(h->pool, h->zone, &place, &own) && own.file &&
           (entry_fresh_ms(&own) > 0 || own.times.date >= entry->fields.date);
}

/* The outcome, or NULL if the body is to be stored. */
static const char *begin_storing(handover *h)
{
    response_head head;
    entry_head entry;
    response_head_parse((slice){h->fetch.bytes, h->fetch.len}, &head);
    if (head.status == NGX_HTTP_GATEWAY_TIME_OUT)
        return "gone";
    if (head.status != NGX_HTTP_OK || !head.has_entry || !read_file(h, &head, &entry))
        return "failed";
    h->cover = purges_check(&h->copy);
    if (h->cover == CD_COVERED_HARD)
        return "failed";
    if (h->cover == CD_COVERED_SOFT)
        entry.fields.valid_sec = ngx_min(entry.fields.valid_sec, ngx_time() - 1);
    if (is_held(h, &entry))
        return "held";
    if (!h->order.may_evict && !store_has_room(h->zone, ngx_max(head.content_length, 0)))
        return "full";
    return store_begin(&h->writer, h->zone, &entry, h->pool->log) ? NULL : "failed";
}

static void on_fetched(sibling_fetch *fetch, fetch_result result)
{
    const char *outcome = result == FETCH_OK ? begin_storing(fetch->context) : "failed";
    if (outcome)
        finish(fetch->context, outcome);
    else
        on_readable(fetch);
}

/* A descriptor is ZONE/FILE/KEY, the last being what the mesh calls the file. */
static bool start_fetch(handover *h, const main_settings *settings)
{
    slice descriptor = h->order.descriptor;
    cd_key key;
    h->zone = zones_named(settings, slice_until(&descriptor, '/'));
    if (!h->zone || !nginx_name_parse(slice_until(&descriptor, '/'), &h->name) ||
        !nginx_name_parse(descriptor, &key))
        return false;
    if (!cd_fetch_id_parse(h->order.fetch, &h->copy.fetch))
        h->copy.fetch = (cd_fetch_id){0};
    h->copy.fetch.inherited = true;
    const u_char *end = ngx_sprintf(
        h->request,
        "GET / HTTP/1.1\r\nHost: peerd.invalid\r\nPeerd-Take: %s %*xs\r\nPeerd-Key: %*xs\r\n"
        "Peerd-Stale: 1\r\nPeerd-Proof: %s\r\nCache-Control: only-if-cached\r\n\r\n",
        h->zone->name, sizeof h->name, h->name.bytes, sizeof key, key.bytes, h->order.offer.proof);
    h->fetch = (sibling_fetch){.request = {(size_t)(end - h->request), h->request},
                               .limits = attempt_limits(settings, 0, 0),
                               .log = h->pool->log,
                               .done = on_fetched,
                               .readable = on_readable,
                               .context = h};
    h->fetch.limits.origin_bytes_per_ms = 1; /* no client waits, so a slow link will do */
    return siblings_route(settings, &h->order.offer, &h->fetch.route) && fetch_start(&h->fetch);
}

bool handover_take_notice(const main_settings *settings, slice notice)
{
    take_order order;
    if (!reply_parse_take(notice, &order))
        return false;
    ngx_pool_t *pool = ngx_create_pool(POOL_BYTES, ngx_cycle->log);
    handover *h = pool ? ngx_palloc(pool, sizeof *h) : NULL;
    if (!h) {
        link_send("taken %uL failed", order.number);
        if (pool)
            ngx_destroy_pool(pool);
        return true;
    }
    *h = (handover){pool, order};
    if (ngx_exiting || !start_fetch(h, settings))
        finish(h, "failed");
    return true;
}
