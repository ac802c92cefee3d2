#include "plugin/varnish/vmod/inventory.h"

#include <stdlib.h>

#include "plugin/varnish/vmod/inventory_state.h"

enum { MAX_WAITING_PURGES = 100000 }; /* while peerd is down */

/* How long after inventory_watch() an object's removal counts as a purge. */
static const vtim_dur watch_s = 1;

static int compare_copies(const copy *a, const copy *b)
{
    return ((uintptr_t)a->oc > (uintptr_t)b->oc) - ((uintptr_t)a->oc < (uintptr_t)b->oc);
}

static int compare_entries(const entry *a, const entry *b)
{
    return strcmp(a->url, b->url);
}

// NOLINTBEGIN(clang-analyzer-core.NullDereference): it cannot follow Varnish's tagged pointers
VRBT_GENERATE_STATIC(copy_tree, copy, by_object, compare_copies)
VRBT_GENERATE_STATIC(entry_tree, entry, by_url, compare_entries)
// NOLINTEND(clang-analyzer-core.NullDereference)

inventory_state inventory = {.lock = PTHREAD_MUTEX_INITIALIZER,
                             .purges_confirmed = PTHREAD_COND_INITIALIZER};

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

void inventory_free_entry(entry *e)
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
        inventory_free_entry(e);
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

/* Clients cause the other changes, so while peerd is away those leave room for purges. */
static bool has_room_for(url_change change)
{
    const size_t limit = change == URL_PURGED ? MAX_WAITING_PURGES : MAX_WAITING_PURGES / 2;
    return inventory.attached || inventory.waiting_purges < limit;
}

/* For a change at this node, which peerd has yet to learn of. */
static void mark_purged(entry *e, url_change change)
{
    if (change != URL_WRITTEN)
        mark_outdated(e);
    if (e->purge == NOT_PURGED) {
        if (!has_room_for(change)) {
            inventory.lost_purges += change == URL_PURGED;
            return;
        }
        inventory.waiting_purges++;
        e->purged_at = 0;
    }
    e->purge = PURGE_UNSENT;
    e->held = change != URL_PURGED;
    if (change == URL_PURGED)
        e->purged_at = VTIM_mono();
}

static uint64_t hash_url(const char *url)
{
    VSHA256_CTX state;
    unsigned char digest[VSHA256_LEN];
    VSHA256_Init(&state);
    VSHA256_Update(&state, url, strlen(url));
    VSHA256_Final(digest, &state);
    uint64_t hash;
    memcpy(&hash, digest, sizeof hash);
    return hash;
}

static seen_purge *seen_purge_slot(uint64_t hash)
{
    return &inventory.seen_purges[hash % (sizeof inventory.seen_purges / sizeof(seen_purge))];
}

static void mark_seen_purge(entry *e)
{
    const uint64_t hash = hash_url(e->url);
    *seen_purge_slot(hash) = (seen_purge){hash, VTIM_mono()};
    mark_purged(e, URL_PURGED);
}

static bool was_seen_purged_since(const char *url, vtim_mono time)
{
    const uint64_t hash = hash_url(url);
    const seen_purge *seen = seen_purge_slot(hash);
    return seen->url_hash == hash && seen->at >= time;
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
        mark_seen_purge(c->entry);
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

void inventory_note_change(const char *url, url_change change, vtim_mono requested_at)
{
    pthread_mutex_lock(&inventory.lock);
    const bool is_known = change == URL_PURGED && was_seen_purged_since(url, requested_at);
    entry *e = is_known ? NULL : find_or_add_entry(url);
    if (e) {
        mark_purged(e, change);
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
            mark_seen_purge(e);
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
