/*
 * A node makes others wait only for its own origin fetch, or for the grant that precedes one.
 * Neither depends on a node that is waiting, so waits cannot form a cycle.
 */
#include <stdlib.h>
#include <sys/param.h>

#include "digest/core/assert.h"
#include "digest/lease/state.h"

enum { MAX_STREAMING_MS = 30 * 60 * 1000, FAILING_MS = 3000, PROGRESS_REPORTS_PER_COLLAPSE = 4 };

typedef struct waiter {
    cd_node_id node;
    uint16_t tag;
    uint64_t asked_ms;
    struct waiter *next;
} waiter;

/* An entry of `fetching`: claimed or granted, and with nothing to share yet. */
typedef struct fetch {
    cd_lru_entry entry;
    cd_key key;
    unsigned claims; /* awaiting the owner's reply */
    bool granted;
    uint64_t began_ms; /* the time of the grant, or 0 if the fetch is known only by its progress */
    uint64_t renewed_ms;  /* at the owner */
    uint64_t reported_ms; /* when the waiters were last told of progress */
    waiter *waiters;
} fetch;

/* An entry of `streaming`. It is used at each renewal. */
typedef struct stream {
    cd_lru_entry entry;
    cd_key key;
    uint64_t began_ms;
    bool age_known; /* `began_ms` is the time of the grant, and not just of the report */
} stream;

/* An entry of `finished`. It lets a QUERY, which has only a short key, find the copy. */
typedef struct past_fetch {
    cd_lru_entry entry;
    cd_key key;
    bool uncacheable;
    uint64_t failing_until_ms;
    uint64_t referred_until_ms; /* how long the owner will refer askers to this node */
} past_fetch;

void cd_holder_init(cd_leases *l)
{
    cd_lru_init(&l->fetching, sizeof(fetch), l->config.seed);
    cd_lru_init(&l->streaming, sizeof(stream), l->config.seed);
    cd_lru_init(&l->finished, sizeof(past_fetch), l->config.seed);
}

/* Sends `reply` to each waiter, unless it is NULL, and removes the fetch. */
static void end_fetch(cd_leases *l, fetch *f, const cd_lease_message *reply)
{
    while (f->waiters) {
        waiter *w = f->waiters;
        f->waiters = w->next;
        if (reply) {
            cd_lease_message own = *reply;
            own.tag = w->tag;
            /* An age is as of the query's arrival, which the asker can place on its own clock. */
            if (own.time_ms != CD_AGE_UNKNOWN)
                own.time_ms -= MIN(own.time_ms, l->now_ms - w->asked_ms);
            cd_member_send(l, w->node, &own);
        }
        free(w);
        l->waiter_count--;
    }
    cd_lru_remove(&l->fetching, f);
}

void cd_holder_free(cd_leases *l)
{
    while (l->fetching.count > 0)
        end_fetch(l, cd_lru_oldest(&l->fetching), NULL);
    CD_ASSERT(l->waiter_count == 0);
    cd_lru_free(&l->fetching);
    cd_lru_free(&l->streaming);
    cd_lru_free(&l->finished);
}

/* HAVE or LACK, from what the proxy can serve now. */
static cd_lease_message describe_copy(const cd_leases *l, const cd_key *key)
{
    const stream *s = cd_lru_find(&l->streaming, cd_shorten(key));
    cd_lease_message reply = {CD_LEASE_HAVE, .time_ms = CD_AGE_UNKNOWN};
    if (s && s->age_known)
        reply.time_ms = l->now_ms - s->began_ms;
    if (!s && !l->host.has_copy(l->host.context, key, &reply.time_ms))
        reply.type = CD_LEASE_LACK;
    else if (l->host.purge_tag)
        reply.purge_tag = l->host.purge_tag(l->host.context, key, reply.time_ms);
    if (reply.type == CD_LEASE_HAVE && !s && l->host.variants)
        reply.variants = l->host.variants(l->host.context, key);
    return reply;
}

/* STALE or LACK. */
static cd_lease_message describe_stale_copy(const cd_leases *l, const cd_key *key)
{
    cd_lease_message reply = {CD_LEASE_STALE, .time_ms = CD_AGE_UNKNOWN};
    if (!l->host.has_stale_copy || !l->host.has_stale_copy(l->host.context, key, &reply.time_ms))
        reply.type = CD_LEASE_LACK;
    else if (l->host.purge_tag)
        reply.purge_tag = l->host.purge_tag(l->host.context, key, reply.time_ms);
    return reply;
}

static void end_fetch_with_copy_if_any(cd_leases *l, fetch *f)
{
    cd_lease_message reply = {.type = CD_LEASE_LACK};
    if (f->waiters)
        reply = describe_copy(l, &f->key);
    end_fetch(l, f, &reply);
}

/* Asks the owner to refer askers here for `duration_ms`, or with 0, to stop. */
static void renew(cd_leases *l, cd_short_key key, uint64_t duration_ms)
{
    const cd_lease_message renewal = {CD_LEASE_RENEW, .short_key = key, .time_ms = duration_ms};
    const cd_node_id owner = cd_member_owning(l, key);
    if (owner == l->config.self)
        cd_owner_renew(l, owner, &renewal);
    else if (l->credit_bytes > -CD_LEASE_BURST_BYTES)
        l->credit_bytes -= (int64_t)cd_member_send(l, owner, &renewal);
}

static void remember(cd_leases *l, const cd_key *key, bool uncacheable, uint64_t referred_ms)
{
    past_fetch *past = cd_lru_use(&l->finished, cd_shorten(key), l->now_ms);
    if (!past)
        return;
    past->key = *key;
    past->uncacheable = uncacheable;
    past->failing_until_ms = 0;
    past->referred_until_ms = l->now_ms + referred_ms;
    cd_lru_trim(&l->finished, l->config.max_keys);
}

bool cd_holder_begin_claim(cd_leases *l, const cd_key *key)
{
    if (l->fetching.count >= l->config.max_keys)
        return false;
    fetch *f = cd_lru_use(&l->fetching, cd_shorten(key), l->now_ms);
    if (!f)
        return false;
    f->key = *key;
    f->claims++;
    return true;
}

static void announce_waiters(const cd_leases *l, const fetch *f)
{
    if (l->host.awaited)
        l->host.awaited(l->host.context, &f->key);
}

void cd_holder_end_claim(cd_leases *l, const cd_key *key, bool granted)
{
    fetch *f = cd_lru_find(&l->fetching, cd_shorten(key));
    if (!f)
        return; /* another fetch of this node has been reported meanwhile */
    f->claims -= MIN(f->claims, 1);
    if (granted && !f->granted) {
        f->granted = true;
        f->began_ms = f->renewed_ms = l->now_ms;
        cd_lru_use(&l->fetching, f->entry.key, l->now_ms);
    } else if (!f->granted && f->claims == 0) {
        end_fetch_with_copy_if_any(l, f);
    }
}

void cd_holder_announce_early_waiters(const cd_leases *l, const cd_key *key)
{
    const fetch *f = cd_lru_find(&l->fetching, cd_shorten(key));
    if (f && f->waiters)
        announce_waiters(l, f);
}

bool cd_holder_is_fetching(const cd_leases *l, const cd_key *key)
{
    const fetch *f = cd_lru_find(&l->fetching, cd_shorten(key));
    return (f && f->granted) || cd_lru_find(&l->streaming, cd_shorten(key));
}

bool cd_holder_is_awaited(const cd_leases *l, const cd_key *key)
{
    const fetch *f = cd_lru_find(&l->fetching, cd_shorten(key));
    return f && f->granted && f->waiters;
}

size_t cd_holder_unfinished_fetches(const cd_leases *l, uint64_t began_by_ms)
{
    size_t count = 0;
    for (const fetch *f = cd_lru_oldest(&l->fetching); f; f = cd_lru_newer(f))
        count += f->granted && f->began_ms <= began_by_ms;
    for (const stream *s = cd_lru_oldest(&l->streaming); s; s = cd_lru_newer(s))
        count += s->began_ms <= began_by_ms;
    return count;
}

bool cd_holder_is_uncacheable(const cd_leases *l, const cd_key *key)
{
    const past_fetch *past = cd_lru_find(&l->finished, cd_shorten(key));
    return past && past->uncacheable;
}

void cd_holder_mark_uncacheable(cd_leases *l, const cd_key *key)
{
    remember(l, key, true, 0);
}

bool cd_holder_is_failing(const cd_leases *l, const cd_key *key)
{
    const past_fetch *past = cd_lru_find(&l->finished, cd_shorten(key));
    return past && past->failing_until_ms > l->now_ms;
}

void cd_holder_mark_failing(cd_leases *l, const cd_key *key)
{
    l->origin_failed_ms = l->now_ms;
    if (!cd_lru_find(&l->finished, cd_shorten(key)))
        remember(l, key, false, 0);
    past_fetch *past = cd_lru_find(&l->finished, cd_shorten(key));
    if (past)
        past->failing_until_ms = l->now_ms + FAILING_MS;
}

static bool add_waiter(cd_leases *l, fetch *f, cd_node_id node, uint16_t tag)
{
    if (l->waiter_count >= l->config.max_keys)
        return false;
    waiter *w = malloc(sizeof *w);
    if (!w)
        return false;
    *w = (waiter){node, tag, l->now_ms, f->waiters};
    f->waiters = w;
    l->waiter_count++;
    if (f->granted && !w->next)
        announce_waiters(l, f);
    return true;
}

/* NULL if this node has not fetched it lately. */
static const cd_key *whole_key(const cd_leases *l, cd_short_key key)
{
    const fetch *f = cd_lru_find(&l->fetching, key);
    const stream *s = cd_lru_find(&l->streaming, key);
    const past_fetch *past = cd_lru_find(&l->finished, key);
    return f ? &f->key : s ? &s->key : past ? &past->key : NULL;
}

static cd_lease_message reply_to(cd_leases *l, cd_node_id from, const cd_lease_message *query)
{
    const bool referred = query->type == CD_LEASE_QUERY;
    const cd_key *key = referred ? whole_key(l, query->short_key) : &query->key;
    if (!key)
        return (cd_lease_message){CD_LEASE_LACK};
    if (query->flags & CD_LEASE_STALE_WANTED && !cd_lru_find(&l->streaming, cd_shorten(key))) {
        const cd_lease_message stale = describe_stale_copy(l, key);
        if (stale.type == CD_LEASE_STALE)
            return stale;
    }
    /* An asker that the owner referred here may have overtaken the grant. */
    fetch *f = cd_lru_find(&l->fetching, cd_shorten(key));
    if (f && (f->granted || referred) && !(query->flags & CD_LEASE_AT_ONCE))
        return (cd_lease_message){add_waiter(l, f, from, query->tag) ? CD_LEASE_WAIT
                                                                     : CD_LEASE_LACK};
    if (referred && cd_holder_is_uncacheable(l, key) && !cd_holder_is_fetching(l, key))
        return (cd_lease_message){CD_LEASE_UNCACHEABLE};
    return describe_copy(l, key);
}

void cd_holder_answer(cd_leases *l, cd_node_id from, const cd_lease_message *query)
{
    cd_lease_message reply = reply_to(l, from, query);
    reply.tag = query->tag;
    cd_member_send(l, from, &reply);
}

void cd_holder_stored(cd_leases *l, const cd_key *key, uint64_t fresh_ms)
{
    const cd_short_key short_key = cd_shorten(key);
    const bool was_fetching = cd_holder_is_fetching(l, key);
    if (was_fetching && fresh_ms == 0) {
        cd_holder_report(l, key, CD_FETCH_UNCACHEABLE);
        return;
    }
    if (fresh_ms == 0)
        return;
    cd_lru_remove(&l->streaming, cd_lru_find(&l->streaming, short_key));
    fetch *f = cd_lru_find(&l->fetching, short_key);
    if (f)
        end_fetch_with_copy_if_any(l, f);
    const uint64_t useful_ms = l->role.shares_stale ? UINT64_MAX : fresh_ms;
    if (was_fetching && useful_ms < l->config.remember_ms)
        renew(l, short_key, useful_ms);
    if (was_fetching || f)
        remember(l, key, false, MIN(useful_ms, l->config.remember_ms));
    else if (cd_holder_is_uncacheable(l, key) || cd_holder_is_failing(l, key))
        remember(l, key, false, 0);
}

void cd_holder_removed(cd_leases *l, const cd_key *key)
{
    past_fetch *past = cd_lru_find(&l->finished, cd_shorten(key));
    if (!past || past->uncacheable)
        return;
    /* If the key is being fetched again, the owner's entry is for that fetch. */
    const bool refetching =
        cd_lru_find(&l->fetching, past->entry.key) || cd_lru_find(&l->streaming, past->entry.key);
    if (!refetching && past->referred_until_ms > l->now_ms)
        renew(l, past->entry.key, 0);
    cd_lru_remove(&l->finished, past);
}

static void start_streaming(cd_leases *l, const cd_key *key, fetch *f)
{
    if (cd_lru_find(&l->streaming, cd_shorten(key)))
        return;
    const bool leased = f && f->granted;
    stream *s = cd_lru_use(&l->streaming, cd_shorten(key), l->now_ms);
    if (s) {
        s->key = *key;
        s->age_known = leased && f->began_ms != 0;
        s->began_ms = s->age_known ? f->began_ms : l->now_ms;
    }
    if (f)
        end_fetch_with_copy_if_any(l, f);
    if (!leased)
        renew(l, cd_shorten(key), l->config.remember_ms);
    cd_lru_trim(&l->streaming, l->config.max_keys);
}

static uint64_t renewal_interval_ms(const cd_leases *l)
{
    return l->config.remember_ms / 2 + 1;
}

/* A lease that ran out before the first byte came is taken up again. */
static void note_progress(cd_leases *l, const cd_key *key, fetch *f)
{
    if (!f && (l->fetching.count >= l->config.max_keys || cd_holder_is_uncacheable(l, key) ||
               describe_copy(l, key).type == CD_LEASE_HAVE))
        return;
    f = cd_lru_use(&l->fetching, cd_shorten(key), l->now_ms);
    if (!f)
        return;
    f->key = *key;
    if (!f->granted || l->now_ms - f->renewed_ms >= renewal_interval_ms(l)) {
        renew(l, f->entry.key, l->config.remember_ms);
        f->renewed_ms = l->now_ms;
    }
    f->granted = true;
    if (l->now_ms - f->reported_ms < l->config.collapse_ms / PROGRESS_REPORTS_PER_COLLAPSE)
        return;
    f->reported_ms = l->now_ms;
    for (const waiter *w = f->waiters; w; w = w->next)
        cd_member_send(l, w->node, &(cd_lease_message){CD_LEASE_WAIT, w->tag});
}

static void end_without_copy(cd_leases *l, const cd_key *key, fetch *f, cd_lease_message reply)
{
    cd_lru_remove(&l->streaming, cd_lru_find(&l->streaming, cd_shorten(key)));
    if (f)
        end_fetch(l, f, &reply);
}

/* While a stale copy is here, the owner's referral is how a node with none finds it. */
static void note_failure(cd_leases *l, const cd_key *key, fetch *f, uint8_t flags)
{
    if (!cd_holder_is_fetching(l, key))
        return;
    end_without_copy(l, key, f, (cd_lease_message){CD_LEASE_LACK, .flags = flags});
    if (describe_stale_copy(l, key).type == CD_LEASE_STALE)
        remember(l, key, false, l->config.remember_ms);
    else
        renew(l, cd_shorten(key), 0);
}

void cd_holder_report(cd_leases *l, const cd_key *key, cd_fetch_event event)
{
    fetch *f = cd_lru_find(&l->fetching, cd_shorten(key));
    switch (event) {
    case CD_FETCH_STREAMING:
        start_streaming(l, key, f);
        break;
    case CD_FETCH_PROGRESS:
        note_progress(l, key, f);
        break;
    case CD_FETCH_FAILED:
        note_failure(l, key, f, 0);
        break;
    case CD_FETCH_ORIGIN_FAILED:
        l->counters.origin_failures++;
        note_failure(l, key, f, CD_LEASE_ORIGIN_FAILING);
        cd_holder_mark_failing(l, key);
        break;
    case CD_FETCH_UNCACHEABLE:
        end_without_copy(l, key, f, (cd_lease_message){CD_LEASE_UNCACHEABLE});
        cd_holder_mark_uncacheable(l, key);
        break;
    }
}

uint64_t cd_holder_deadline_ms(const cd_leases *l)
{
    const uint64_t lease_ends_ms = cd_lru_next_expiry_ms(&l->fetching, l->config.collapse_ms);
    const uint64_t renewal_ms = cd_lru_next_expiry_ms(&l->streaming, renewal_interval_ms(l));
    return MIN(lease_ends_ms, renewal_ms);
}

void cd_holder_tick(cd_leases *l)
{
    while (cd_lru_next_expiry_ms(&l->fetching, l->config.collapse_ms) <= l->now_ms) {
        fetch *f = cd_lru_oldest(&l->fetching);
        l->counters.unreported += f->granted;
        /* The fetch may only be slow, and the owner still refers askers here. */
        if (!cd_holder_is_uncacheable(l, &f->key))
            remember(l, &f->key, false, 0);
        end_fetch(l, f, &(cd_lease_message){.type = CD_LEASE_EXPIRED});
    }
    while (cd_lru_next_expiry_ms(&l->streaming, renewal_interval_ms(l)) <= l->now_ms) {
        stream *s = cd_lru_oldest(&l->streaming);
        if (l->now_ms - s->began_ms >= MAX_STREAMING_MS) {
            l->counters.unreported++;
            cd_lru_remove(&l->streaming, s);
        } else {
            renew(l, s->entry.key, l->config.remember_ms);
            cd_lru_use(&l->streaming, s->entry.key, l->now_ms);
        }
    }
}
