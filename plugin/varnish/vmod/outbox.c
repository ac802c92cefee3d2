#include "plugin/varnish/vmod/outbox.h"

#include <stdlib.h>

#include "digest/core/mix.h"
#include "digest/purge/url.h"
#include "plugin/client/copies.h"
#include "plugin/varnish/vmod/feed.h"

enum { MAX_BYTES = 32 << 20, BATCH_BYTES = 256 << 10, URL_SLOTS = 1024 };

typedef struct item {
    VSTAILQ_ENTRY(item) link;
    cd_purge purge;
    bool is_write;
    char text[];
} item;

static struct {
    pthread_mutex_t lock;
    pthread_cond_t confirmed;
    VSTAILQ_HEAD(, item) items;
    size_t bytes;
    size_t sent;        /* of the first items */
    bool is_away;       /* peerd, at the feed's last try */
    bool has_confirmed; /* anything, so it knows that the cache began empty */
    bool has_overflowed;
    uint32_t urls[URL_SLOTS]; /* how many items there are, by the hash of their URL */
} outbox = {.lock = PTHREAD_MUTEX_INITIALIZER,
            .confirmed = PTHREAD_COND_INITIALIZER,
            .items = VSTAILQ_HEAD_INITIALIZER(outbox.items)};

static uint32_t *slot_of(slice name)
{
    return &outbox.urls[cd_mix(cd_hash_text(0, slice_until(&name, '#'))) % URL_SLOTS];
}

static size_t bytes_of(const cd_purge *purge)
{
    return sizeof(item) + purge->text.len + 1;
}

/* Any client can cause a write or a refresh, so those leave room for the rest. */
static void add(const cd_purge *purge, bool is_write)
{
    const bool is_hint = is_write || purge->mode == CD_PURGE_REFRESH;
    const size_t bytes = bytes_of(purge);
    pthread_mutex_lock(&outbox.lock);
    item *i = outbox.bytes + bytes <= MAX_BYTES / (is_hint ? 2 : 1) ? calloc(1, bytes) : NULL;
    if (i) {
        i->purge = *purge;
        i->purge.text.at = memcpy(i->text, purge->text.at, purge->text.len);
        i->is_write = is_write;
        VSTAILQ_INSERT_TAIL(&outbox.items, i, link);
        outbox.bytes += bytes;
        *slot_of(purge->text) += purge->kind == CD_PURGE_URL;
    } else if (!is_hint) {
        if (!outbox.has_overflowed)
            log_message("peerd has been away too long: ", "some purges will not reach siblings");
        outbox.has_overflowed = true;
        feed_count(COUNT_PURGES_LOST);
    }
    pthread_mutex_unlock(&outbox.lock);
    feed_wake();
}

void outbox_add(const cd_purge *purge)
{
    add(purge, false);
}

void outbox_add_write(const char *url)
{
    add(&(cd_purge){.kind = CD_PURGE_URL, .text = slice_of(url)}, true);
}

static void remove_first(void)
{
    item *i = VSTAILQ_FIRST(&outbox.items);
    VSTAILQ_REMOVE_HEAD(&outbox.items, link);
    outbox.bytes -= bytes_of(&i->purge);
    *slot_of(i->purge.text) -= i->purge.kind == CD_PURGE_URL;
    free(i);
}

void outbox_clear(void)
{
    while (!VSTAILQ_EMPTY(&outbox.items))
        remove_first();
    outbox.has_confirmed = false;
}

bool outbox_await(const char *name, vtim_mono deadline)
{
    const uint32_t *waiting = slot_of(slice_of(name));
    pthread_mutex_lock(&outbox.lock);
    bool in_time = true;
    while ((*waiting > 0 || !outbox.has_confirmed) && !outbox.is_away && in_time)
        in_time = wait_until(&outbox.confirmed, &outbox.lock, deadline);
    const bool is_known = *waiting == 0 && outbox.has_confirmed;
    pthread_mutex_unlock(&outbox.lock);
    return is_known;
}

static void send_item(const item *i, peerd_client *client)
{
    if (i->is_write) {
        peerd_outdated(client, i->text);
    } else if (peerd_report_purge(client, &i->purge) == PEERD_INVALID &&
               i->purge.mode != CD_PURGE_REFRESH) {
        log_message("a purge will not reach the siblings: ", peerd_client_error(client));
        feed_count(COUNT_PURGES_LOST);
    }
}

bool outbox_send(peerd_client *client)
{
    pthread_mutex_lock(&outbox.lock);
    outbox.is_away = false;
    outbox.sent = 0;
    const item *i = VSTAILQ_FIRST(&outbox.items);
    for (size_t bytes = 0; i && bytes < BATCH_BYTES; i = VSTAILQ_NEXT(i, link)) {
        send_item(i, client);
        bytes += bytes_of(&i->purge);
        outbox.sent++;
    }
    pthread_mutex_unlock(&outbox.lock);
    return i != NULL;
}

void outbox_confirm(void)
{
    pthread_mutex_lock(&outbox.lock);
    for (; outbox.sent > 0; outbox.sent--)
        remove_first();
    outbox.has_overflowed = false;
    outbox.has_confirmed = true;
    pthread_cond_broadcast(&outbox.confirmed);
    pthread_mutex_unlock(&outbox.lock);
}

void outbox_detach(void)
{
    pthread_mutex_lock(&outbox.lock);
    outbox.is_away = true;
    outbox.sent = 0;
    pthread_cond_broadcast(&outbox.confirmed);
    pthread_mutex_unlock(&outbox.lock);
}
