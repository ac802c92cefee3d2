/* The feed's side of the inventory: sends what has changed, a batch at a time. */
#include "plugin/varnish/vmod/inventory_state.h"

static entry *first_in(const ring *r)
{
    return r->next == r ? NULL : (entry *)r->next;
}

size_t inventory_attach(void)
{
    pthread_mutex_lock(&inventory.lock);
    const size_t lost_purges = inventory.lost_purges;
    inventory.lost_purges = 0;
    inventory.attached = true;
    ring_move_all(&inventory.confirmed, &inventory.unsent);
    pthread_mutex_unlock(&inventory.lock);
    return lost_purges;
}

/* Grace and keep do not count: a sibling gets only what is fresh. The oldest variant gives the age.
 */
static void send_copies(entry *e, vtim_real now, peerd_client *client)
{
    vtim_real fresh_until = 0;
    vtim_mono fetched_at = INFINITY;
    for (const copy *c = VLIST_FIRST(&e->copies); c; c = VLIST_NEXT(c, of_entry)) {
        const vtim_real expiry = c->oc->t_origin + c->oc->ttl;
        if (!c->shareable || c->purged || (c->oc->flags & OC_F_DYING) || expiry <= now)
            continue;
        fresh_until = fmax(fresh_until, expiry);
        fetched_at = fmin(fetched_at, c->source.fetched_at);
    }
    if (fresh_until > 0) {
        peerd_add(client, e->url, (uint64_t)fmin(fresh_until, UINT32_MAX));
        peerd_fetched(client, e->url, (uint64_t)(1e3 * (VTIM_mono() - fetched_at)));
    } else if (e->advertised) {
        peerd_remove(client, e->url);
    }
    e->advertised = fresh_until > 0;
}

static void send_entry(entry *e, vtim_real now, peerd_client *client)
{
    if (e->purge == PURGE_UNSENT) {
        if (e->purged_at > 0) {
            peerd_invalidate(client, e->url, (uint64_t)(1e3 * (VTIM_mono() - e->purged_at)));
            e->advertised = false;
        }
        if (e->held)
            peerd_outdated(client, e->url);
        e->purge = PURGE_UNCONFIRMED;
        inventory.sent_purges[inventory.sent_purge_count++] = e;
    }
    send_copies(e, now, client);
    if (e->report == REPORT_UNCACHEABLE)
        peerd_uncacheable(client, e->url);
    else if (e->report == REPORT_FAILED)
        peerd_fetch_failed(client, e->url);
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
    CD_ASSERT(inventory.sent_purge_count == 0);
    entry *e = next_to_send();
    for (size_t i = 0; e && i < BATCH_URLS; i++, e = next_to_send()) {
        send_entry(e, now, client);
        ring_move(&e->queue, &inventory.unconfirmed);
    }
    pthread_mutex_unlock(&inventory.lock);
    return e != NULL;
}

/* Gives the purges of the last batch their new state, unless the URL has been purged again. */
static void settle_sent_purges(purge_state state)
{
    for (size_t i = 0; i < inventory.sent_purge_count; i++) {
        entry *e = inventory.sent_purges[i];
        if (e->purge == PURGE_UNCONFIRMED) {
            e->purge = state;
            inventory.waiting_purges -= state == NOT_PURGED;
        }
    }
    inventory.sent_purge_count = 0;
    pthread_cond_broadcast(&inventory.purges_confirmed);
}

void inventory_confirm(void)
{
    pthread_mutex_lock(&inventory.lock);
    settle_sent_purges(NOT_PURGED);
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
    settle_sent_purges(PURGE_UNSENT);
    ring_move_all(&inventory.unconfirmed, &inventory.changed);
    pthread_mutex_unlock(&inventory.lock);
}
