#include "plugin/varnish/vmod/inventory.h"

#include <stdlib.h>
#include <vtree.h>

#include "digest/core/assert.h"
#include "plugin/varnish/vmod/ring.h"

enum {
    BATCH_URLS = 128, /* at three lines of the longest URL each, within the client's queue */
    MAX_WAITING_PURGES = 100000 /* while peerd is down */
};

/* How long after inventory_watch() an object's removal counts as a purge. */
static const vtim_dur watch_s = 1;

/* One object. Vary, and a refresh under way, give a URL several. */
typedef struct copy {
    VRBT_ENTRY(copy) by_object;
    VLIST_ENTRY(copy) of_entry;
    struct entry *entry;
    struct objcore *oc; /* valid until its OEV_EXPIRE, which takes the lock */
    provenance source;
    vtim_mono watched_until;
    float ttl; /* as we last saw it */
    bool shareable;
    bool purged; /* and that is accounted for */
} copy;

typedef enum purge_state { NOT_PURGED, PURGE_UNSENT, PURGE_UNCONFIRMED } purge_state;

typedef struct entry {
    ring queue; /* first, so that a ring's member is the entry */
    VRBT_ENTRY(entry) by_url;
    VLIST_HEAD(, copy) copies;
    VLIST_HEAD(, inventory_fetch) fetches;
    const char *url;
    purge_state purge;
    lease_report report; /* to be sent */
    bool advertised;
} entry;

static int compare_copies(const copy *a, const copy *b)
{
    return ((uintptr_t)a->oc > (uintptr_t)b->oc) - ((uintptr_t)a->oc < (uintptr_t)b->oc);
}

static int compare_entries(const entry *a, const entry *b)
{
    return strcmp(a->url, b->url);
}

/* Trees, because a hash table's growth would stall every fetch. */
VRBT_HEAD(copy_tree, copy);
VRBT_HEAD(entry_tree, entry);
VRBT_GENERATE_STATIC(copy_tree, copy, by_object, compare_copies)
VRBT_GENERATE_STATIC(entry_tree, entry, by_url, compare_entries)

static struct {
    pthread_mutex_t lock;
    pthread_cond_t purges_confirmed;
    struct copy_tree copies;
    struct entry_tree entries;
    bool attached;
    size_t waiting_purges;
    entry *sent_purges[BATCH_URLS];
    size_t sent_purge_count;

    /* Each entry is in one of these. */
    ring changed;
    ring unsent; /* of a resync */
    ring unconfirmed;
    ring confirmed;
} inventory = {.lock = PTHREAD_MUTEX_INITIALIZER, .purges_confirmed = PTHREAD_COND_INITIALIZER};

static entry *first_in(const ring *r)
{
    return r->next == r ? NULL : (entry *)r->next;
}

static copy *find_copy(struct objcore *oc)
{
    return VRBT_FIND(copy_tree, &inventory.copies, &(copy){.oc = oc});
}

static entry *find_entry(const char *url)
{
    return VRBT_FIND(entry_tree, &inventory.entries, &(entry){.url = url});
}

static entry *find_or_add_entry(const char *url)
{
    entry *e = find_entry(url);
    if (e)
        return e;
    e = calloc(1, sizeof *e + strlen(url) + 1);
    if (!e)
        return NULL;
    e->url = memcpy(e + 1, url, strlen(url) + 1);
    ring_init(&e->queue);
    ring_move(&e->queue, &inventory.confirmed);
    VRBT_INSERT(entry_tree, &inventory.entries, e);
    return e;
}

static bool is_unused(const entry *e)
{
    return VLIST_EMPTY(&e->copies) && VLIST_EMPTY(&e->fetches) && e->purge == NOT_PURGED;
}

static void free_entry(entry *e)
{
    CD_ASSERT(is_unused(e));
    ring_leave(&e->queue);
    VRBT_REMOVE(entry_tree, &inventory.entries, e);
    free(e);
}

static void free_copy(copy *c)
{
    VRBT_REMOVE(copy_tree, &inventory.copies, c);
    VLIST_REMOVE(c, of_entry);
    free(c);
}

/* May free the entry. */
static void mark_changed(entry *e)
{
    const bool has_news = inventory.attached && (e->advertised || e->report != REPORT_NOTHING);
    if (is_unused(e) && !has_news)
        free_entry(e);
    else
        ring_move(&e->queue, &inventory.changed);
}

/* What is cached or being fetched now is older than a purge. */
static void mark_outdated(entry *e)
{
    for (copy *c = VLIST_FIRST(&e->copies); c; c = VLIST_NEXT(c, of_entry))
        c->purged = true;
    for (inventory_fetch *f = VLIST_FIRST(&e->fetches); f; f = VLIST_NEXT(f, of_entry))
        if (f->purged_at == 0)
            f->purged_at = VTIM_mono();
}

/* For a purge at this node, which peerd has yet to learn of. */
static void mark_purged(entry *e)
{
    mark_outdated(e);
    if (e->purge == NOT_PURGED) {
        if (!inventory.attached && inventory.waiting_purges >= MAX_WAITING_PURGES)
            return;
        inventory.waiting_purges++;
    }
    e->purge = PURGE_UNSENT;
}

/*
 * Modules purge without vcl_purge, by shortening the TTL. From Varnish 7.5, a hard purge removes
 * the object as an eviction does, so it can be told only by the request that came before.
 */
static bool shows_new_purge(const copy *c)
{
    const struct objcore *oc = c->oc;
    const bool removed = (oc->flags & OC_F_DYING) && VTIM_mono() < c->watched_until &&
                         VTIM_real() < oc->t_origin + oc->ttl;
    return !c->purged && (oc->ttl < c->ttl || removed);
}

void inventory_open(void)
{
    ring_init(&inventory.changed);
    ring_init(&inventory.unsent);
    ring_init(&inventory.unconfirmed);
    ring_init(&inventory.confirmed);
}

void inventory_close(void)
{
    ring_move_all(&inventory.changed, &inventory.confirmed);
    ring_move_all(&inventory.unsent, &inventory.confirmed);
    for (ring *at = inventory.confirmed.next; at != &inventory.confirmed;) {
        entry *e = (entry *)at;
        at = at->next;
        for (copy *c = VLIST_FIRST(&e->copies), *next; c; c = next) {
            next = VLIST_NEXT(c, of_entry);
            free(c);
        }
        free(e);
    }
    VRBT_INIT(&inventory.copies);
    VRBT_INIT(&inventory.entries);
    inventory.waiting_purges = 0;
}

bool inventory_begin_fetch(inventory_fetch *fetch, const char *url)
{
    pthread_mutex_lock(&inventory.lock);
    *fetch = (inventory_fetch){.entry = find_or_add_entry(url)};
    if (fetch->entry)
        VLIST_INSERT_HEAD(&fetch->entry->fetches, fetch, of_entry);
    pthread_mutex_unlock(&inventory.lock);
    return fetch->entry != NULL;
}

const char *inventory_url(const inventory_fetch *fetch)
{
    return fetch->entry->url;
}

void inventory_restart_fetch(inventory_fetch *fetch)
{
    pthread_mutex_lock(&inventory.lock);
    fetch->purged_at = 0;
    pthread_mutex_unlock(&inventory.lock);
}

void inventory_report(inventory_fetch *fetch, lease_report report)
{
    pthread_mutex_lock(&inventory.lock);
    fetch->entry->report = report;
    mark_changed(fetch->entry);
    pthread_mutex_unlock(&inventory.lock);
}

void inventory_end_fetch(inventory_fetch *fetch)
{
    pthread_mutex_lock(&inventory.lock);
    VLIST_REMOVE(fetch, of_entry);
    if (is_unused(fetch->entry))
        mark_changed(fetch->entry);
    pthread_mutex_unlock(&inventory.lock);
}

vtim_mono inventory_add(inventory_fetch *fetch, struct objcore *oc, bool shareable,
                        provenance source)
{
    copy *c = malloc(sizeof *c);
    pthread_mutex_lock(&inventory.lock);
    const vtim_mono purged_at = fetch->purged_at;
    if (c) {
        *c = (copy){.entry = fetch->entry,
                    .oc = oc,
                    .source = source,
                    .ttl = oc->ttl,
                    .shareable = shareable,
                    .purged = purged_at > 0};
        VRBT_INSERT(copy_tree, &inventory.copies, c);
        VLIST_INSERT_HEAD(&c->entry->copies, c, of_entry);
        mark_changed(c->entry);
    }
    pthread_mutex_unlock(&inventory.lock);
    return purged_at;
}

bool inventory_update(struct objcore *oc, bool gone)
{
    pthread_mutex_lock(&inventory.lock);
    copy *c = find_copy(oc);
    const bool purged = c && shows_new_purge(c);
    if (purged)
        mark_purged(c->entry);
    if (c && (gone || purged || c->ttl != oc->ttl)) {
        entry *e = c->entry;
        c->ttl = oc->ttl;
        if (gone)
            free_copy(c);
        mark_changed(e);
    }
    pthread_mutex_unlock(&inventory.lock);
    return purged;
}

bool inventory_may_share(struct objcore *oc, provenance *source)
{
    pthread_mutex_lock(&inventory.lock);
    const copy *c = find_copy(oc);
    const bool may = c && c->shareable && !c->purged;
    if (may)
        *source = c->source;
    pthread_mutex_unlock(&inventory.lock);
    return may;
}

void inventory_watch(struct objcore *oc)
{
    pthread_mutex_lock(&inventory.lock);
    copy *c = find_copy(oc);
    if (c)
        c->watched_until = VTIM_mono() + watch_s;
    pthread_mutex_unlock(&inventory.lock);
}

void inventory_note_purge(const char *url)
{
    pthread_mutex_lock(&inventory.lock);
    entry *e = find_or_add_entry(url);
    if (e) {
        mark_purged(e);
        mark_changed(e);
    }
    pthread_mutex_unlock(&inventory.lock);
}

void inventory_apply_purge(const char *url)
{
    pthread_mutex_lock(&inventory.lock);
    entry *e = find_entry(url);
    if (e) {
        mark_outdated(e);
        for (copy *c = VLIST_FIRST(&e->copies); c; c = VLIST_NEXT(c, of_entry))
            HSH_Kill(c->oc);
    }
    pthread_mutex_unlock(&inventory.lock);
}

/* The miss that follows a module's purge can get here before the purged object's event does. */
bool inventory_has_unconfirmed_purge(inventory_fetch *fetch)
{
    pthread_mutex_lock(&inventory.lock);
    entry *e = fetch->entry;
    for (const copy *c = VLIST_FIRST(&e->copies); c; c = VLIST_NEXT(c, of_entry)) {
        if (shows_new_purge(c)) {
            mark_purged(e);
            ring_move(&e->queue, &inventory.changed);
        }
    }
    const bool has = e->purge != NOT_PURGED;
    pthread_mutex_unlock(&inventory.lock);
    return has;
}

bool inventory_await_confirmation(inventory_fetch *fetch, vtim_mono deadline)
{
    pthread_mutex_lock(&inventory.lock);
    bool in_time = true;
    while (fetch->entry->purge != NOT_PURGED && inventory.attached && in_time)
        in_time = wait_until(&inventory.purges_confirmed, &inventory.lock, deadline);
    const bool confirmed = fetch->entry->purge == NOT_PURGED;
    pthread_mutex_unlock(&inventory.lock);
    return confirmed;
}

void inventory_attach(void)
{
    pthread_mutex_lock(&inventory.lock);
    inventory.attached = true;
    ring_move_all(&inventory.confirmed, &inventory.unsent);
    pthread_mutex_unlock(&inventory.lock);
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
        peerd_fetched(client, e->url, (uint64_t)ceil(1e3 * (VTIM_mono() - fetched_at)));
    } else if (e->advertised) {
        peerd_remove(client, e->url);
    }
    e->advertised = fresh_until > 0;
}

static void send_entry(entry *e, vtim_real now, peerd_client *client)
{
    if (e->purge == PURGE_UNSENT) {
        peerd_purge(client, e->url);
        e->purge = PURGE_UNCONFIRMED;
        e->advertised = false;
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
            free_entry(e);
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
