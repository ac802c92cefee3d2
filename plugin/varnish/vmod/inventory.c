#include "plugin/varnish/vmod/inventory.h"

#include <stdlib.h>

#include "plugin/varnish/vmod/feed.h"
#include "plugin/varnish/vmod/inventory_state.h"
#include "plugin/varnish/vmod/stored.h"

enum { LISTED_PER_LOCK = 256, MAX_BOUND_STEPS = 10000 };

static int compare_copies(const copy *a, const copy *b)
{
    return ((uintptr_t)a->oc > (uintptr_t)b->oc) - ((uintptr_t)a->oc < (uintptr_t)b->oc);
}

static int compare_entries(const entry *a, const entry *b)
{
    return strcmp(a->name, b->name);
}

// NOLINTBEGIN(clang-analyzer-core.NullDereference): it cannot follow Varnish's tagged pointers
VRBT_GENERATE_STATIC(copy_tree, copy, by_object, compare_copies)
VRBT_GENERATE_STATIC(entry_tree, entry, by_name, compare_entries)
// NOLINTEND(clang-analyzer-core.NullDereference)

inventory_state inventory = {.lock = PTHREAD_MUTEX_INITIALIZER};

static copy *find_copy(struct objcore *oc)
{
    return VRBT_FIND(copy_tree, &inventory.copies, &(copy){.oc = oc});
}

static entry *find_or_add_entry(const char *name)
{
    entry *e = VRBT_FIND(entry_tree, &inventory.entries, &(entry){.name = name});
    if (e)
        return e;
    e = calloc(1, sizeof *e + strlen(name) + 1);
    if (!e)
        return NULL;
    e->name = memcpy(e + 1, name, strlen(name) + 1);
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

/* May free the entry. */
static void mark_changed(entry *e)
{
    const bool has_news = inventory.attached && (e->advertised || e->report != REPORT_NOTHING);
    if (is_unused(e) && !has_news) {
        inventory_free_entry(e);
        return;
    }
    ring_move(&e->queue, &inventory.changed);
    feed_note_news();
}

/* The next older copy of the same variant. */
static void set_shadow(const copy *newer, bool is_shadowed)
{
    copy *c = VLIST_NEXT(newer, of_entry);
    while (c && c->variant != newer->variant)
        c = VLIST_NEXT(c, of_entry);
    if (c)
        c->is_shadowed = is_shadowed;
}

static void free_copy(copy *c)
{
    set_shadow(c, c->is_shadowed);
    cd_index_remove(inventory.index, c->indexed);
    VRBT_REMOVE(copy_tree, &inventory.copies, c);
    VLIST_REMOVE(c, of_entry);
    VLIST_REMOVE(c, of_all);
    free(c);
}

bool inventory_open(void)
{
    ring_init(&inventory.changed);
    ring_init(&inventory.unsent);
    ring_init(&inventory.unconfirmed);
    ring_init(&inventory.confirmed);
    inventory.oldest_fetch = UINT64_MAX;
    inventory.longest_fetch_s = 0;
    inventory.index = cd_index_new(random_seed(), CD_INDEX_DEFAULT_BYTES);
    return inventory.index != NULL;
}

void inventory_close(void)
{
    for (copy *c = VLIST_FIRST(&inventory.newest), *next; c; c = next) {
        next = VLIST_NEXT(c, of_all);
        free(c);
    }
    ring_move_all(&inventory.changed, &inventory.confirmed);
    ring_move_all(&inventory.unsent, &inventory.confirmed);
    for (ring *at = inventory.confirmed.next, *next; at != &inventory.confirmed; at = next) {
        next = at->next;
        free(at);
    }
    VRBT_INIT(&inventory.copies);
    VRBT_INIT(&inventory.entries);
    VLIST_INIT(&inventory.newest);
    cd_index_free(inventory.index);
}

bool inventory_begin_fetch(inventory_fetch *fetch, const char *name)
{
    pthread_mutex_lock(&inventory.lock);
    fetch->entry = find_or_add_entry(name);
    if (fetch->entry)
        fetch->entry->fetches++;
    pthread_mutex_unlock(&inventory.lock);
    return fetch->entry != NULL;
}

const char *inventory_url(const inventory_fetch *fetch)
{
    return fetch->entry->name;
}

void inventory_report(inventory_fetch *fetch, lease_report report)
{
    pthread_mutex_lock(&inventory.lock);
    fetch->entry->report = (uint8_t)report;
    mark_changed(fetch->entry);
    pthread_mutex_unlock(&inventory.lock);
}

void inventory_end_fetch(inventory_fetch *fetch)
{
    pthread_mutex_lock(&inventory.lock);
    fetch->entry->fetches--;
    if (is_unused(fetch->entry))
        mark_changed(fetch->entry);
    pthread_mutex_unlock(&inventory.lock);
}

/* An object that no purge could find must not stay in the cache. */
static void index_copy(copy *c, slice tags)
{
    const cd_copy described = {
        .name = slice_of(c->entry->name), .tags = tags, .fetch = c->source.fetch};
    c->indexed = cd_index_add(inventory.index, &described, c);
    if (!c->indexed)
        HSH_Kill(c->oc);
}

static void insert_copy(copy *c, slice tags)
{
    const cd_moment began = c->source.fetch.began;
    if (began < inventory.oldest_fetch)
        inventory.oldest_fetch = began;
    if (began > 0)
        inventory.longest_fetch_s =
            fmax(inventory.longest_fetch_s, c->oc->t_origin - real_of_moment(began));
    index_copy(c, tags);
    VRBT_INSERT(copy_tree, &inventory.copies, c);
    VLIST_INSERT_HEAD(&c->entry->copies, c, of_entry);
    VLIST_INSERT_HEAD(&inventory.newest, c, of_all);
    set_shadow(c, true);
    mark_changed(c->entry);
}

void inventory_add(const inventory_fetch *fetch, struct objcore *oc, slice tags, standing state,
                   provenance source)
{
    const uint32_t variant = stored_variant(oc);
    pthread_mutex_lock(&inventory.lock);
    /* Varnish clears the flag before it sends OEV_EXPIRE. */
    if ((oc->exp_flags & OC_EF_REFD) && !find_copy(oc)) {
        copy *c = malloc(sizeof *c);
        if (c) {
            *c = (copy){.entry = fetch->entry,
                        .oc = oc,
                        .source = source,
                        .added_at = moment_now(),
                        .usable_until = stored_usable_until(oc),
                        .variant = variant,
                        .state = (uint8_t)state,
                        .is_new = true};
            insert_copy(c, tags);
        } else {
            HSH_Kill(oc);
        }
    }
    pthread_mutex_unlock(&inventory.lock);
}

void inventory_update(struct objcore *oc, bool gone)
{
    pthread_mutex_lock(&inventory.lock);
    copy *c = find_copy(oc);
    if (c && (gone || c->usable_until != stored_usable_until(oc))) {
        entry *e = c->entry;
        c->usable_until = stored_usable_until(oc);
        if (gone)
            free_copy(c);
        mark_changed(e);
    }
    pthread_mutex_unlock(&inventory.lock);
}

bool inventory_find(struct objcore *oc, standing *state)
{
    pthread_mutex_lock(&inventory.lock);
    const copy *c = find_copy(oc);
    if (c)
        *state = c->state;
    pthread_mutex_unlock(&inventory.lock);
    return c != NULL;
}

bool inventory_may_share(struct objcore *oc, provenance *source)
{
    pthread_mutex_lock(&inventory.lock);
    const copy *c = find_copy(oc);
    const bool may = c && c->state == COPY_SHARED;
    if (may)
        *source = c->source;
    pthread_mutex_unlock(&inventory.lock);
    return may;
}

/* A count of fetches keeps an entry in place while the lock is released. */
void inventory_list(inventory_visitor *visit, void *context)
{
    pthread_mutex_lock(&inventory.lock);
    entry *e = VRBT_MIN(entry_tree, &inventory.entries);
    for (size_t count = 1; e; count++) {
        const bool pauses = count % LISTED_PER_LOCK == 0;
        if (pauses) {
            e->fetches++;
            pthread_mutex_unlock(&inventory.lock);
            sched_yield();
            pthread_mutex_lock(&inventory.lock);
            e->fetches--;
        }
        for (const copy *c = VLIST_FIRST(&e->copies); c; c = VLIST_NEXT(c, of_entry))
            if (is_offered(c))
                visit(context, e->name, c->oc);
        entry *next = VRBT_NEXT(entry_tree, &inventory.entries, e);
        if (pauses && is_unused(e))
            mark_changed(e);
        e = next;
    }
    pthread_mutex_unlock(&inventory.lock);
}

typedef struct purging {
    const cd_purge *purge;
    size_t count;
} purging;

static void purge_copy(void *context, cd_index_entry *indexed)
{
    purging *p = context;
    copy *c = cd_index_owner(indexed);
    if (!is_alive(c))
        return;
    p->count += !c->is_shadowed;
    if (p->purge->mode == CD_PURGE_SOFT) {
        stored_expire(c->oc, p->purge);
    } else {
        c->state = COPY_PURGED;
        HSH_Kill(c->oc);
    }
    mark_changed(c->entry);
}

size_t inventory_purge(const cd_purge *purge)
{
    purging p = {purge, 0};
    pthread_mutex_lock(&inventory.lock);
    cd_index_visit(inventory.index, purge, purge_copy, &p);
    pthread_mutex_unlock(&inventory.lock);
    return p.count;
}

void inventory_reindex(void)
{
    pthread_mutex_lock(&inventory.lock);
    for (copy *c = VLIST_FIRST(&inventory.newest); c; c = VLIST_NEXT(c, of_all)) {
        if (!is_alive(c))
            continue;
        const slice tags = tags_of_object(c->oc, c->entry->name);
        cd_index_remove(inventory.index, c->indexed);
        index_copy(c, tags);
        tags_free(tags);
    }
    pthread_mutex_unlock(&inventory.lock);
}

/* Only a copy that was added after the purge can have a later t_origin. */
vtim_real inventory_bound_older(const cd_purge *purge)
{
    const vtim_real purged_at = real_of_moment(purge->moment);
    vtim_real bound = purged_at;
    bool has_newer = false;
    pthread_mutex_lock(&inventory.lock);
    const bool has_older = inventory.oldest_fetch < purge->moment;
    const copy *c = has_older ? VLIST_FIRST(&inventory.newest) : NULL;
    for (size_t steps = 0; c && c->added_at >= purge->moment; c = VLIST_NEXT(c, of_all)) {
        if (++steps > MAX_BOUND_STEPS) {
            bound = fmax(bound, purged_at + inventory.longest_fetch_s);
            break;
        }
        if (cd_purge_is_after(purge, c->source.fetch))
            bound = fmax(bound, c->oc->t_origin);
        else
            has_newer = true;
    }
    pthread_mutex_unlock(&inventory.lock);
    return !has_older ? -INFINITY : has_newer ? bound : INFINITY;
}
