#include "plugin/varnish/vmod/inventory.h"

#include <stdlib.h>
#include <vtree.h>

#include "digest/core/assert.h"
#include "plugin/varnish/vmod/message.h"

enum {
    BATCH_URLS = 128,           /* at two lines of the longest URL each, half the client's queue */
    MAX_WAITING_PURGES = 100000 /* while peerd is down */
};

/* The newest ban. varnishd exports it, but installs no header that declares it. */
extern struct ban *volatile ban_start;

/* A circular list, which a member can leave without knowing which list it is. */
typedef struct ring {
    struct ring *next;
    struct ring *previous;
} ring;

/* One object. Vary, and a refresh under way, give a URL several. */
typedef struct copy {
    VRBT_ENTRY(copy) by_object;
    VLIST_ENTRY(copy) of_entry;
    struct entry *entry;
    const struct objcore *oc; /* valid until its OEV_EXPIRE, which takes the lock */
    float ttl;                /* as we last saw it */
} copy;

typedef struct entry {
    ring queue; /* first, so that a ring's member is the entry */
    VRBT_ENTRY(entry) by_url;
    VLIST_HEAD(, copy) copies;
    const char *url;
    bool purged; /* and peerd has yet to confirm it */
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
    uintptr_t subscription;
    struct copy_tree copies;
    struct entry_tree entries;
    bool attached;
    size_t waiting_purges;

    /* Each entry is in one of these. */
    ring changed;
    ring unsent; /* of a resync */
    ring unconfirmed;
    ring confirmed;
} inventory = {.lock = PTHREAD_MUTEX_INITIALIZER};

static void ring_init(ring *r)
{
    r->next = r->previous = r;
}

static void ring_leave(ring *member)
{
    CD_ASSERT(member->previous->next == member && member->next->previous == member);
    member->previous->next = member->next;
    member->next->previous = member->previous;
}

static void ring_move(ring *member, ring *to)
{
    ring_leave(member);
    *member = (ring){to, to->previous};
    member->previous->next = to->previous = member;
}

static void ring_move_all(ring *from, ring *to)
{
    if (from->next == from)
        return;
    from->next->previous = to->previous;
    to->previous->next = from->next;
    from->previous->next = to;
    to->previous = from->previous;
    ring_init(from);
}

static entry *first_in(const ring *r)
{
    return r->next == r ? NULL : (entry *)r->next;
}

static copy *find_copy(const struct objcore *oc)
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
    VRBT_INSERT(entry_tree, &inventory.entries, e);
    return e;
}

static void free_entry(entry *e)
{
    CD_ASSERT(VLIST_EMPTY(&e->copies) && !e->purged);
    ring_leave(&e->queue);
    VRBT_REMOVE(entry_tree, &inventory.entries, e);
    free(e);
}

static void set_purged(entry *e, bool purged)
{
    inventory.waiting_purges = inventory.waiting_purges - e->purged + purged;
    e->purged = purged;
}

/* May free the entry. */
static void mark_changed(entry *e, bool purged)
{
    if (purged && (inventory.attached || inventory.waiting_purges < MAX_WAITING_PURGES))
        set_purged(e, true);
    if (!inventory.attached && !e->purged && VLIST_EMPTY(&e->copies))
        free_entry(e);
    else
        ring_move(&e->queue, &inventory.changed);
}

/*
 * A purge shortens the TTL. Bans and evictions both remove an object before it expires, and look
 * alike, so such an object counts as banned unless it was tested against the newest ban.
 */
static bool was_purged(const copy *c, bool dying)
{
    const struct objcore *oc = c->oc;
    return oc->ttl < c->ttl || (dying && oc->ban != ban_start && VTIM_real() < EXP_WHEN(oc));
}

/* The insert event comes on the fetch's thread, where the request is still at hand. */
static bool url_if_shareable(struct worker *wrk, struct objcore *oc, absolute_url *url)
{
    const struct busyobj *bo = THR_GetBusyobj();
    return bo && bo->wrk == wrk && bo->fetch_objcore == oc && !bo->uncacheable && !bo->do_esi &&
           !ObjHasAttr(wrk, oc, OA_ESIDATA) && is_public(bo->beresp) &&
           !http_GetHdr(bo->bereq0, H_Authorization, NULL) && url_of(bo->bereq0, url);
}

static void on_insert(struct worker *wrk, struct objcore *oc)
{
    absolute_url url;
    if (!url_if_shareable(wrk, oc, &url))
        return;
    copy *c = malloc(sizeof *c);
    if (!c)
        return;
    pthread_mutex_lock(&inventory.lock);
    *c = (copy){.entry = find_or_add_entry(url.text), .oc = oc, .ttl = oc->ttl};
    if (c->entry) {
        VRBT_INSERT(copy_tree, &inventory.copies, c);
        VLIST_INSERT_HEAD(&c->entry->copies, c, of_entry);
        mark_changed(c->entry, false);
    } else {
        free(c);
    }
    pthread_mutex_unlock(&inventory.lock);
}

static void free_copy(copy *c)
{
    VRBT_REMOVE(copy_tree, &inventory.copies, c);
    VLIST_REMOVE(c, of_entry);
    free(c);
}

static void on_event(struct worker *wrk, void *unused, struct objcore *oc, unsigned event)
{
    (void)unused;
    if (event == OEV_INSERT) {
        on_insert(wrk, oc);
        return;
    }
    pthread_mutex_lock(&inventory.lock);
    copy *c = find_copy(oc);
    if (c && (event == OEV_EXPIRE || c->ttl != oc->ttl)) {
        entry *e = c->entry;
        const bool purged = was_purged(c, event == OEV_EXPIRE);
        c->ttl = oc->ttl;
        if (event == OEV_EXPIRE)
            free_copy(c);
        mark_changed(e, purged);
    }
    pthread_mutex_unlock(&inventory.lock);
}

void inventory_open(void)
{
    ring_init(&inventory.changed);
    ring_init(&inventory.unsent);
    ring_init(&inventory.unconfirmed);
    ring_init(&inventory.confirmed);
    inventory.subscription =
        ObjSubscribeEvents(on_event, NULL, OEV_INSERT | OEV_TTLCHG | OEV_EXPIRE);
}

void inventory_close(void)
{
    ObjUnsubscribeEvents(&inventory.subscription);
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

bool inventory_has(const struct objcore *oc)
{
    pthread_mutex_lock(&inventory.lock);
    const bool has = find_copy(oc) != NULL;
    pthread_mutex_unlock(&inventory.lock);
    return has;
}

void inventory_purge(const char *url)
{
    pthread_mutex_lock(&inventory.lock);
    entry *e = find_or_add_entry(url);
    if (e)
        mark_changed(e, true);
    pthread_mutex_unlock(&inventory.lock);
}

/* The miss that finds an object banned can get here before that object's event does. */
bool inventory_is_purged(const char *url)
{
    pthread_mutex_lock(&inventory.lock);
    const entry *e = find_entry(url);
    bool purged = e && e->purged;
    for (const copy *c = e ? VLIST_FIRST(&e->copies) : NULL; c; c = VLIST_NEXT(c, of_entry))
        purged |= was_purged(c, c->oc->flags & OC_F_DYING);
    pthread_mutex_unlock(&inventory.lock);
    return purged;
}

void inventory_attach(void)
{
    pthread_mutex_lock(&inventory.lock);
    inventory.attached = true;
    ring_move_all(&inventory.confirmed, &inventory.unsent);
    pthread_mutex_unlock(&inventory.lock);
}

/* Grace and keep do not count: a sibling gets only what is fresh. */
static void send_entry(const entry *e, vtim_real now, peerd_client *client)
{
    vtim_real fresh_until = 0;
    for (const copy *c = VLIST_FIRST(&e->copies); c; c = VLIST_NEXT(c, of_entry))
        if (!(c->oc->flags & OC_F_DYING))
            fresh_until = fmax(fresh_until, c->oc->t_origin + c->oc->ttl);
    if (e->purged)
        peerd_purge(client, e->url);
    if (fresh_until > now)
        peerd_add(client, e->url, (uint64_t)fmin(fresh_until, UINT32_MAX));
    else if (!e->purged)
        peerd_remove(client, e->url);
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
    for (size_t i = 0; e && i < BATCH_URLS; i++, e = next_to_send()) {
        send_entry(e, now, client);
        ring_move(&e->queue, &inventory.unconfirmed);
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
        set_purged(e, false);
        if (VLIST_EMPTY(&e->copies))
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
    ring_move_all(&inventory.unconfirmed, &inventory.changed);
    pthread_mutex_unlock(&inventory.lock);
}
