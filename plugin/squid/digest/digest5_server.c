#include "plugin/squid/digest/digest5_server.h"

#include <stdlib.h>
#include <time.h>

#include "digest/util/clock.h"
#include "plugin/squid/digest/digest5.h"

enum {
    BATCH_KEYS = 50000,
    REBUILD_MS = 60000,
    WANTED_MS = 3600000,
    /*
     * Squid garbles whatever part of the mask it reads together with the header (its bug 5510).
     * This is long enough for a busy one to read the header first.
     */
    HEADER_PAUSE_MS = 500,
};

/* The server and each response in progress hold a reference. */
typedef struct finished_digest {
    size_t references;
    cd_buf bytes;
} finished_digest;

static void release(void *owner)
{
    finished_digest *digest = owner;
    digest->references--;
    if (digest->references > 0)
        return;
    cd_buf_free(&digest->bytes);
    free(digest);
}

static void drop_ready(digest5_server *s)
{
    if (s->ready)
        release(s->ready);
    s->ready = NULL;
}

static const cd_keyset *keys_of(const digest5_server *s)
{
    return s->host->keys(s->host->node);
}

static void add_entry(void *digest, const cd_entry *entry)
{
    digest5_add(digest, &entry->key);
}

static bool build_batch(digest5_server *s)
{
    if (s->next_shard == 0) {
        if (!digest5_begin(&s->growing, cd_keyset_count(keys_of(s))))
            return false;
    }
    for (size_t keys = 0; keys <= BATCH_KEYS && s->next_shard < CD_SHARDS; s->next_shard++)
        keys += cd_keyset_visit(keys_of(s), s->next_shard, add_entry, &s->growing);
    if (s->next_shard < CD_SHARDS)
        return true;
    s->next_shard = 0;
    drop_ready(s);
    s->ready = malloc(sizeof *s->ready);
    if (s->ready) {
        *s->ready = (finished_digest){.references = 1, .bytes = s->growing};
        s->growing = (cd_buf){0};
    }
    return false;
}

static bool is_wanted(const digest5_server *s, uint64_t now_ms)
{
    const site *where = s->host->site;
    for (size_t i = 0; i < where->sibling_count; i++)
        if (where->siblings[i].foreign == &digest5_format)
            return true;
    return now_ms < s->wanted_until_ms;
}

bool digest5_server_poll(digest5_server *s)
{
    const uint64_t now_ms = uv_now(s->host->loop);
    if (s->next_shard == 0) {
        if (now_ms < s->next_build_ms || cd_keyset_count(keys_of(s)) <= BATCH_KEYS)
            return false;
        s->next_build_ms = now_ms + REBUILD_MS;
        if (!is_wanted(s, now_ms)) {
            drop_ready(s);
            return false;
        }
    }
    return build_batch(s);
}

void digest5_serve(digest5_server *s, route_reply *reply)
{
    s->wanted_until_ms = uv_now(s->host->loop) + WANTED_MS;
    if (cd_keyset_count(keys_of(s)) <= BATCH_KEYS) {
        s->next_shard = 0;
        build_batch(s);
    }
    if (!s->ready) {
        s->next_build_ms = 0;
        reply->status = 503;
        reply->type = "text/plain";
        cd_buf_puts(&reply->headers, "Retry-After: 5\n");
        cd_buf_puts(&reply->body, "the digest is being made; ask again\n");
        return;
    }

    /* Squid asks again five minutes after the expiry, which is the soonest that it ever will. */
    char now[40];
    strftime(now, sizeof now, "%a, %d %b %Y %T GMT",
             gmtime_r(&(time_t){clock_unix_s()}, &(struct tm){0}));
    cd_buf_printf(&reply->headers, "Last-Modified: %s\nExpires: %s\n", now, now);
    reply->type = "application/cache-digest";
    s->ready->references++;
    reply->shared = slice_of_bytes(s->ready->bytes.data, s->ready->bytes.len);
    reply->release = release;
    reply->owner = s->ready;
    reply->pause_after = DIGEST5_HEADER_BYTES;
    reply->pause_ms = HEADER_PAUSE_MS;
}

void digest5_server_free(digest5_server *s)
{
    drop_ready(s);
    cd_buf_free(&s->growing);
}
