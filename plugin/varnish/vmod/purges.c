#include "plugin/varnish/vmod/purges.h"

#include <stdatomic.h>

#include "digest/purge/history.h"
#include "plugin/varnish/vmod/ban_spec.h"
#include "plugin/varnish/vmod/bans.h"
#include "plugin/varnish/vmod/outbox.h"
#include "plugin/varnish/vmod/stored.h"

static pthread_rwlock_t lock = RWLOCK_PREFERRING_WRITERS;
static cd_history *history;
static atomic_bool has_caught_up;
static vtim_real unknown_until; /* objects from before this may be missing from the inventory */

bool purges_open(bool has_objects)
{
    has_caught_up = false;
    unknown_until = has_objects ? VTIM_real() : -INFINITY;
    history = cd_history_new(random_seed(), CD_HISTORY_DEFAULT_BYTES);
    if (history && inventory_open())
        return true;
    cd_history_free(history);
    return false;
}

void purges_close(void)
{
    inventory_close();
    outbox_clear();
    cd_history_free(history);
}

/* A purge of one hash covers it under any URL, as in Varnish. */
static cd_purge by_hash_if_any(const cd_purge *purge)
{
    cd_purge same = *purge;
    if (purge->kind == CD_PURGE_URL && hash_in_name(purge->text).len > 0) {
        same.kind = CD_PURGE_TAG;
        same.text = hash_in_name(purge->text);
    }
    return same;
}

void purges_remember(const cd_purge *purge)
{
    if (purge->mode == CD_PURGE_REFRESH)
        return;
    const cd_purge same = by_hash_if_any(purge);
    if (purge->kind == CD_PURGE_BAN)
        bans_remember(purge);
    pthread_rwlock_wrlock(&lock); /* for a ban too, to wait for the copies that are being added */
    if (purge->kind != CD_PURGE_BAN)
        cd_history_add(history, &same);
    pthread_rwlock_unlock(&lock);
}

void purges_caught_up(void)
{
    has_caught_up = true;
}

/* A ban that comes late spares the newer objects. One that is invalid here removes all the rest. */
static bool apply_ban(const cd_purge *ban)
{
    vtim_real until = inventory_bound_older(ban);
    if (until == -INFINITY && unknown_until == -INFINITY)
        return true;
    until = fmax(until, real_of_moment(ban->moment));
    const char *error = ban_issue(ban->text, until);
    if (error)
        log_message("a sibling's ban is invalid here: ", error);
    return !error || !ban_issue(slice_of(BAN_OF_EVERYTHING), until);
}

cd_purge_result purges_apply(const cd_purge *purge)
{
    if (purge->mode == CD_PURGE_REFRESH)
        return (cd_purge_result){CD_PURGE_DONE, 0};
    if (purge->kind == CD_PURGE_BAN)
        return (cd_purge_result){apply_ban(purge) ? CD_PURGE_DONE : CD_PURGE_FAILED,
                                 CD_REMOVED_UNKNOWN};
    const cd_purge same = by_hash_if_any(purge);
    return (cd_purge_result){CD_PURGE_DONE, inventory_purge(&same)};
}

bool purges_await_reported(const char *name, vtim_mono deadline)
{
    return outbox_await(name, deadline);
}

/* Under the lock. Returns the moment of a hard purge that covers it, or 0. */
static cd_moment test_copy(struct objcore *oc, const char *name, slice tags, cd_fetch_id fetch)
{
    const cd_copy copy = {.name = slice_of(name), .tags = tags, .fetch = fetch};
    cd_purge by;
    const cd_cover cover = cd_history_check(history, &copy, &by);
    if (cover == CD_COVERED_SOFT)
        stored_expire(oc, &by);
    return cover == CD_COVERED_HARD ? by.moment : 0;
}

counter purges_check_copy(const struct busyobj *bo, const char *name, cd_fetch_id fetch)
{
    const slice tags = tags_of_response(bo->beresp, name);
    pthread_rwlock_rdlock(&lock);
    const bool is_purged = test_copy(bo->fetch_objcore, name, tags, fetch) > 0;
    const bool is_known = has_caught_up && fetch.began >= cd_history_forgotten(history);
    pthread_rwlock_unlock(&lock);
    tags_free(tags);
    if (is_purged)
        return COUNT_PURGED;
    if (bans_find_match(bo, fetch) > 0)
        return COUNT_BANNED;
    /* Last, since the record may lose its oldest bans meanwhile. */
    return is_known && bans_are_known_since(fetch.began) ? NO_REASON : COUNT_OLDER_THAN_BANS;
}

static bool purges_are_known_since(cd_moment moment)
{
    return moment >= cd_history_forgotten(history) && moment >= cd_history_forgotten_urls(history);
}

/* So many purges came during a fetch from the origin that one which covers it may be forgotten. */
static cd_moment forgotten_since(cd_fetch_id fetch)
{
    const bool any = !purges_are_known_since(fetch.began) || !bans_are_known_since(fetch.began);
    return any && !fetch.inherited ? fetch.began : 0;
}

bool purges_admit(const struct busyobj *bo, const inventory_fetch *record, bool shareable,
                  provenance source)
{
    struct objcore *oc = bo->fetch_objcore;
    const slice tags = tags_of_object(oc, inventory_url(record));
    pthread_rwlock_rdlock(&lock);
    cd_moment purged_at = test_copy(oc, inventory_url(record), tags, source.fetch);
    if (purged_at == 0)
        purged_at = bans_find_match(bo, source.fetch);
    if (purged_at == 0)
        purged_at = forgotten_since(source.fetch);
    if (purged_at > 0)
        stored_outdate(bo->wrk, oc, purged_at);
    const standing state = purged_at > 0 ? COPY_PURGED : shareable ? COPY_SHARED : COPY_UNSHARED;
    inventory_add(record, oc, tags, state, source);
    pthread_rwlock_unlock(&lock);
    tags_free(tags);
    return purged_at == 0;
}

ON_EVERY_HIT bool purges_may_be_unknown(const struct objcore *oc)
{
    return oc->t_origin < unknown_until;
}

bool purges_adopt(struct objcore *oc, const char *name)
{
    inventory_fetch record;
    if (!inventory_begin_fetch(&record, name))
        return false;
    const provenance source = {.fetch.began = moment_of_monotonic_s(mono_of(oc->t_origin))};
    const slice tags = tags_of_object(oc, name);
    pthread_rwlock_rdlock(&lock);
    const bool is_purged =
        test_copy(oc, name, tags, source.fetch) > 0 || !purges_are_known_since(source.fetch.began);
    if (is_purged)
        HSH_Kill(oc);
    else
        inventory_add(&record, oc, tags, COPY_UNSHARED, source);
    pthread_rwlock_unlock(&lock);
    tags_free(tags);
    inventory_end_fetch(&record);
    return !is_purged;
}
