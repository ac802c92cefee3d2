/* The feed's side of the inventory: sends what has changed, a batch at a time. */
#include "plugin/client/copies.h"
#include "plugin/varnish/vmod/inventory_state.h"
#include "plugin/varnish/vmod/stored.h"

/* At a few lines for each name, a batch fits the client's queue. */
enum { BATCH_NAMES = 96, BATCH_BYTES = 256 << 10 };

static entry *first_in(const ring *r)
{
    return r->next == r ? NULL : (entry *)r->next;
}

void inventory_attach(void)
{
    pthread_mutex_lock(&inventory.lock);
    inventory.attached = true;
    ring_move_all(&inventory.confirmed, &inventory.unsent);
    pthread_mutex_unlock(&inventory.lock);
}

static cd_copy describe(const copy *c)
{
    return (cd_copy){.name = slice_of(c->entry->name),
                     .fetch = c->source.fetch,
                     .fresh_until = (uint32_t)fmax(1, fmin(stored_fresh_until(c->oc), UINT32_MAX)),
                     .usable_until = (uint32_t)fmin(ceil(stored_usable_until(c->oc)), UINT32_MAX)};
}

/* Variants give the latest times, and the oldest fetch: of those that are fresh, if any is. */
static void merge(cd_copy *all, const cd_copy *one, vtim_real now)
{
    const bool was_fresh = all->fresh_until > now;
    const bool is_fresh = one->fresh_until > now;
    if (is_fresh == was_fresh ? one->fetch.began < all->fetch.began : is_fresh)
        all->fetch = one->fetch;
    if (one->fresh_until > all->fresh_until)
        all->fresh_until = one->fresh_until;
    if (one->usable_until > all->usable_until)
        all->usable_until = one->usable_until;
}

static size_t send_stored(const copy *c, peerd_client *client)
{
    cd_copy described = describe(c);
    described.tags = tags_of_object(c->oc, c->entry->name);
    peerd_stored(client, &described);
    tags_free(described.tags);
    return described.tags.len;
}

/* Returns about how many bytes it queued. */
static size_t send_copies(entry *e, vtim_real now, peerd_client *client)
{
    cd_copy all = {0};
    const copy *arrived = NULL;
    size_t count = 0;
    for (copy *c = VLIST_FIRST(&e->copies); c; c = VLIST_NEXT(c, of_entry)) {
        const bool is_new = c->is_new;
        c->is_new = false;
        if (!is_offered(c) || stored_usable_until(c->oc) <= now)
            continue;
        const cd_copy one = describe(c);
        if (count++ == 0)
            all = one;
        merge(&all, &one, now);
        if (is_new && !arrived)
            arrived = c;
    }
    const size_t tag_bytes = arrived ? send_stored(arrived, client) : 0;
    if (count > (arrived != NULL))
        peerd_listed(client, &all);
    else if (count == 0 && e->advertised)
        peerd_remove(client, e->name);
    e->advertised = count > 0;
    return tag_bytes + strlen(e->name);
}

static void send_report(entry *e, peerd_client *client)
{
    if (e->report == REPORT_UNCACHEABLE)
        peerd_uncacheable(client, e->name);
    else if (e->report == REPORT_FAILED)
        peerd_fetch_failed(client, e->name);
    else if (e->report == REPORT_ORIGIN_FAILED)
        peerd_origin_failed(client, e->name);
    e->report = REPORT_NOTHING;
}

static entry *next_to_send(void)
{
    entry *e = first_in(&inventory.changed);
    return e ? e : first_in(&inventory.unsent);
}

bool inventory_send(peerd_client *client)
{
    const vtim_real now = VTIM_real();
    pthread_mutex_lock(&inventory.lock);
    entry *e = next_to_send();
    for (size_t i = 0, bytes = 0; e && i < BATCH_NAMES && bytes < BATCH_BYTES; i++) {
        bytes += send_copies(e, now, client);
        send_report(e, client);
        ring_move(&e->queue, &inventory.unconfirmed);
        e = next_to_send();
    }
    pthread_mutex_unlock(&inventory.lock);
    return e != NULL;
}

void inventory_confirm(void)
{
    pthread_mutex_lock(&inventory.lock);
    for (ring *at = inventory.unconfirmed.next; at != &inventory.unconfirmed;) {
        entry *e = (entry *)at;
        at = at->next;
        if (is_unused(e))
            inventory_free_entry(e);
        else
            ring_move(&e->queue, &inventory.confirmed);
    }
    pthread_mutex_unlock(&inventory.lock);
}

void inventory_detach(void)
{
    pthread_mutex_lock(&inventory.lock);
    inventory.attached = false;
    ring_move_all(&inventory.unconfirmed, &inventory.changed);
    pthread_mutex_unlock(&inventory.lock);
}
