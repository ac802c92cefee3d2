/*
 * The key set has every hold, with its moment rounded up to a second in the entry's tag. A table
 * of the latest has their exact moments and ids, which is what lets sharing resume at once.
 */
#include "digest/purge/holds.h"

#include <stdlib.h>
#include <sys/param.h>

#include "digest/core/lru.h"
#include "digest/purge/url.h"

enum { MAX_EXACT = 1 << 16, US_PER_S = 1000000 };

#define TAG_REMOVES (UINT32_C(1) << 31)

const cd_key cd_every_key = {"every key"};
const cd_key cd_own_copies_key = {"own copies"};
const cd_key cd_not_applied_key = {"not applied"};

/* The last of a series of purges, and when the one before it was. */
typedef struct last_two {
    cd_moment moment;
    cd_moment earlier;
    uint32_t id;
} last_two;

typedef struct exact_holds {
    cd_lru_entry entry;
    last_two of[CD_HOLD_STRENGTHS];
} exact_holds;

struct cd_holds {
    const cd_holds_outlook *outlook;
    uint32_t boot;
    cd_moment made;
    cd_keyset *keys;
    cd_lru exact;
    cd_history *history;
    last_two of_kind[CD_PURGE_KINDS];
};

cd_holds *cd_holds_new(uint64_t seed, uint32_t boot, const cd_holds_outlook *outlook)
{
    cd_holds *holds = malloc(sizeof *holds);
    if (!holds)
        return NULL;
    *holds = (cd_holds){outlook, boot, outlook->now, cd_keyset_new(seed),
                        .history = cd_history_new(seed, CD_HISTORY_DEFAULT_BYTES)};
    cd_lru_init(&holds->exact, sizeof(exact_holds), seed);
    if (holds->keys && holds->history)
        return holds;
    cd_holds_free(holds);
    return NULL;
}

void cd_holds_free(cd_holds *holds)
{
    if (!holds)
        return;
    cd_history_free(holds->history);
    cd_lru_free(&holds->exact);
    cd_keyset_free(holds->keys);
    free(holds);
}

cd_keyset *cd_holds_keys(const cd_holds *holds)
{
    return holds->keys;
}

const cd_history *cd_holds_history(const cd_holds *holds)
{
    return holds->history;
}

/* A purge that comes again keeps its earlier moment, which is the more exact. */
static void note(last_two *last, cd_moment moment, uint32_t id)
{
    if (id != 0 && id == last->id)
        last->moment = MIN(last->moment, moment);
    else if (moment >= last->moment)
        *last = (last_two){moment, MAX(last->moment, last->earlier), id};
    else
        last->earlier = MAX(last->earlier, moment);
}

static bool is_remembered(const cd_holds *holds, cd_moment moment)
{
    return moment > 0 && moment + (uint64_t)holds->outlook->hold_s * US_PER_S > holds->outlook->now;
}

bool cd_holds_any(const cd_holds *holds)
{
    for (size_t kind = 0; kind < CD_PURGE_KINDS; kind++)
        if (kind != CD_PURGE_BAN && is_remembered(holds, holds->of_kind[kind].moment))
            return true;
    return cd_keyset_count(holds->keys) > 0;
}

/* All zeros if the key is not held. */
static exact_holds holds_of(const cd_holds *holds, const cd_key *key)
{
    exact_holds rounded = {0};
    const cd_entry *held = cd_keyset_find(holds->keys, key);
    if (!held || held->expires <= holds->outlook->unix_time)
        return rounded;
    const exact_holds *exact = cd_lru_find(&holds->exact, cd_shorten(key));
    if (exact)
        return *exact;
    rounded.of[held->tag & TAG_REMOVES ? CD_HOLD_REMOVES : CD_HOLD_BARS].moment =
        held->tag == 0 ? holds->made : (uint64_t)(held->tag & ~TAG_REMOVES) * US_PER_S;
    return rounded;
}

static cd_moment latest_of(const exact_holds *of_key)
{
    cd_moment latest = 0;
    for (size_t i = 0; i < CD_HOLD_STRENGTHS; i++)
        latest = MAX(latest, of_key->of[i].moment);
    return latest;
}

cd_moment cd_holds_moment(const cd_holds *holds, const cd_key *key)
{
    const exact_holds of_key = holds_of(holds, key);
    return latest_of(&of_key);
}

static uint32_t put(cd_holds *holds, const cd_hold *hold, exact_holds of_key, uint32_t expires)
{
    note(&of_key.of[hold->strength], MAX(hold->moment, 1), hold->id);
    cd_entry *held = cd_keyset_put(holds->keys, &hold->key, expires, &(bool){false});
    if (!held)
        return 0;
    const cd_moment latest = latest_of(&of_key);
    held->tag = (uint32_t)MIN((latest + US_PER_S - 1) / US_PER_S, TAG_REMOVES - 1) |
                (of_key.of[CD_HOLD_REMOVES].moment == latest ? TAG_REMOVES : 0);
    exact_holds *exact = cd_lru_use(&holds->exact, cd_shorten(&hold->key), 0);
    if (exact)
        memcpy(exact->of, of_key.of, sizeof exact->of);
    cd_lru_trim(&holds->exact, MAX_EXACT);
    return expires;
}

uint32_t cd_holds_put(cd_holds *holds, const cd_hold *hold)
{
    return put(holds, hold, holds_of(holds, &hold->key),
               holds->outlook->unix_time + holds->outlook->hold_s);
}

void cd_holds_remove(cd_holds *holds, const cd_key *key)
{
    cd_keyset_remove(holds->keys, key, NULL);
    cd_lru_remove(&holds->exact, cd_lru_find(&holds->exact, cd_shorten(key)));
}

static void save_purge(const cd_holds *holds, const cd_purge *purge, cd_saver saver)
{
    const cd_relay_message entry = {CD_HOLDS_SAVED_PURGE, .sequence = purge->id, .purge = *purge,
                                    .boot = holds->boot, .moment = purge->moment};
    cd_save_entry(saver, &entry);
}

void cd_holds_remember(cd_holds *holds, const cd_purge *purge, cd_saver saver)
{
    if (purge->mode == CD_PURGE_REFRESH || cd_purge_fault(purge))
        return;
    cd_history_add(holds->history, purge);
    note(&holds->of_kind[purge->kind], purge->moment, purge->id);
    if (purge->kind != CD_PURGE_URL || purge->mode != CD_PURGE_HARD)
        save_purge(holds, purge, saver);
}

typedef struct barring {
    const cd_holds *holds;
    last_two last;
    cd_purge by;
} barring;

static void bar_by_purge(void *context, const cd_purge *purge)
{
    barring *b = context;
    const bool left_to_proxy = purge->mode == CD_PURGE_SOFT && b->holds->outlook->proxy_checks;
    if (left_to_proxy || !is_remembered(b->holds, purge->moment))
        return;
    if (purge->moment >= b->last.moment)
        b->by = *purge;
    note(&b->last, purge->moment, purge->id);
}

static void bar_by_last(barring *b, last_two last, cd_purge_kind kind)
{
    if (last.moment == 0)
        return;
    if (last.moment > b->last.moment)
        b->by = (cd_purge){.kind = kind, .moment = last.moment, .id = last.id};
    note(&b->last, last.moment, last.id);
    b->last.earlier = MAX(b->last.earlier, last.earlier);
}

static void bar_by_kind(barring *b, cd_purge_kind kind)
{
    if (is_remembered(b->holds, b->holds->of_kind[kind].moment))
        bar_by_last(b, b->holds->of_kind[kind], kind);
}

/* Rounded up. One from before the boot bars what the boot would. */
static uint64_t barrier_ms(cd_moment moment)
{
    if (moment <= CD_MOMENT_OF_BOOT)
        return moment > 0;
    return (moment - CD_MOMENT_OF_BOOT + 999) / 1000;
}

cd_barrier cd_holds_barrier(const cd_holds *holds, const cd_key *key, slice name, cd_purge *by)
{
    barring b = {holds};
    if (cd_holds_any(holds)) {
        const exact_holds of_key = holds_of(holds, key);
        for (size_t i = 0; i < CD_HOLD_STRENGTHS; i++)
            bar_by_last(&b, of_key.of[i], CD_PURGE_URL);
        bar_by_last(&b, (last_two){cd_holds_moment(holds, &cd_every_key)}, CD_PURGE_EVERYTHING);
        cd_history_match(holds->history, &(cd_copy){name.len > 0 ? name : slice_of("")},
                         bar_by_purge, &b);
        if (!holds->outlook->proxy_checks) {
            bar_by_kind(&b, CD_PURGE_TAG);
            if (!cd_url_split(name).is_url)
                bar_by_kind(&b, CD_PURGE_PREFIX);
        }
        const cd_moment forgotten = cd_history_forgotten(holds->history);
        if (!holds->outlook->siblings_apply && is_remembered(holds, forgotten))
            bar_by_last(&b, (last_two){forgotten}, CD_PURGE_EVERYTHING);
    }
    if (by)
        *by = b.by;
    return (cd_barrier){barrier_ms(b.last.moment), b.last.id, barrier_ms(b.last.earlier)};
}

cd_fetch_id cd_inherit_fetch(int64_t began_ms, uint32_t purge_tag)
{
    if (began_ms == CD_BEGAN_UNKNOWN)
        return (cd_fetch_id){.inherited = true};
    const cd_moment began = began_ms >= 0
                                ? cd_moment_of_ms((uint64_t)began_ms)
                                : cd_moment_before(CD_MOMENT_OF_BOOT, (uint64_t)-began_ms);
    return (cd_fetch_id){began, purge_tag, true};
}

cd_moment cd_holds_withheld_before(const cd_holds *holds)
{
    if (cd_keyset_count(holds->keys) == 0)
        return 0;
    const cd_moment missed = cd_holds_moment(holds, &cd_own_copies_key);
    const cd_moment not_applied = cd_holds_moment(holds, &cd_not_applied_key);
    return MAX(missed, not_applied);
}

typedef struct assessing {
    const cd_holds *holds;
    cd_fetch_id fetch;
    cd_moment followed; /* the moment of `result.follows` */
    cd_assessment result;
} assessing;

static void assess_purge(void *context, const cd_purge *purge)
{
    assessing *a = context;
    if (!is_remembered(a->holds, purge->moment))
        return;
    if (!cd_purge_is_after(purge, a->fetch)) {
        if (purge->id != 0 && purge->moment > a->followed) {
            a->followed = purge->moment;
            a->result.follows = purge->id;
        }
        return;
    }
    a->result.withheld |= purge->mode != CD_PURGE_SOFT;
    if (purge->mode == CD_PURGE_REFRESH)
        return;
    const cd_cover cover = purge->mode == CD_PURGE_HARD ? CD_COVERED_HARD : CD_COVERED_SOFT;
    if (cover > a->result.cover) {
        a->result.cover = cover;
        a->result.by = *purge;
    }
}

static void assess_hold(assessing *a, slice name, last_two last, cd_purge_mode mode)
{
    assess_purge(a, &(cd_purge){0, CD_PURGE_URL, name, mode, .moment = last.moment, .id = last.id});
    assess_purge(a, &(cd_purge){0, CD_PURGE_URL, name, mode, .moment = last.earlier});
}

cd_assessment cd_holds_assess(const cd_holds *holds, const cd_key *key, const cd_copy *copy)
{
    assessing a = {holds, copy->fetch, .result.follows = copy->fetch.follows};
    if (!cd_holds_any(holds))
        return a.result;
    a.result.withheld = copy->fetch.began < cd_holds_withheld_before(holds);
    if (copy->fetch.began == 0 && !copy->fetch.inherited)
        return a.result;
    cd_copy named = *copy;
    named.name = copy->name.len > 0 ? copy->name : slice_of("");
    cd_history_match(holds->history, &named, assess_purge, &a);
    const slice name = copy->name.len > 0 ? copy->name : copy->url;
    const exact_holds of_key = holds_of(holds, key);
    assess_hold(&a, name, of_key.of[CD_HOLD_REMOVES], CD_PURGE_HARD);
    assess_hold(&a, name, of_key.of[CD_HOLD_WITHHOLDS], CD_PURGE_REFRESH);
    return a.result;
}

void cd_holds_save_key(const cd_holds *holds, const cd_key *key, cd_saver saver)
{
    const exact_holds of_key = holds_of(holds, key);
    for (size_t i = 0; i < CD_HOLD_STRENGTHS; i++) {
        cd_relay_message entry = {CD_HOLDS_SAVED_KEY, .previous = i, .key = *key,
                                  .boot = holds->boot, .moment = of_key.of[i].earlier};
        if (entry.moment > 0)
            cd_save_entry(saver, &entry);
        entry.moment = of_key.of[i].moment;
        entry.sequence = of_key.of[i].id;
        if (entry.moment > 0)
            cd_save_entry(saver, &entry);
    }
}

void cd_holds_save_history(const cd_holds *holds, cd_saver saver)
{
    cd_history_cursor cursor = cd_history_skip_urls(holds->history);
    for (cd_purge purge; cd_history_next(holds->history, &cursor, &purge);)
        if (is_remembered(holds, purge.moment))
            save_purge(holds, &purge, saver);
}

/* Its end is worked out from its moment, so a step of the time of day cannot bring that forward. */
static void restore_key(cd_holds *holds, const cd_relay_message *entry)
{
    const cd_hold hold = {entry->key, entry->moment, (uint32_t)entry->sequence,
                          (cd_hold_strength)entry->previous};
    const cd_holds_outlook *o = holds->outlook;
    const uint32_t age_s = (uint32_t)((o->now - hold.moment) / US_PER_S);
    const cd_entry *held = cd_keyset_find(holds->keys, &hold.key);
    const bool is_undated = held && held->tag == 0;
    const uint32_t expires = MAX(held ? held->expires : 0, o->unix_time + o->hold_s - age_s);
    put(holds, &hold, is_undated ? (exact_holds){0} : holds_of(holds, &hold.key), expires);
}

bool cd_holds_restore(cd_holds *holds, const cd_relay_message *entry)
{
    if (entry->previous >= CD_HOLD_STRENGTHS)
        return false;
    const bool is_dated = entry->boot == holds->boot && entry->moment <= holds->outlook->now;
    if (is_dated && !is_remembered(holds, entry->moment))
        return true;
    if (entry->type == CD_HOLDS_SAVED_KEY) {
        if (is_dated) /* or the key stays as it was restored */
            restore_key(holds, entry);
        return true;
    }
    cd_purge purge = entry->purge;
    purge.moment = is_dated ? entry->moment : holds->made;
    purge.id = (uint32_t)entry->sequence;
    cd_holds_remember(holds, &purge, (cd_saver){0});
    return true;
}
