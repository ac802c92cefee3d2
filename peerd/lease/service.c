#include "peerd/lease/service.h"

#include <stdlib.h>
#include <sys/param.h>

#include "digest/core/mix.h"
#include "digest/util/clock.h"
#include "peerd/node/events.h"

_Static_assert(CHANNEL_FIRST_LEASE_TYPE + CD_LEASE_MESSAGE_TYPES - 1 <= CHANNEL_LAST_LEASE_TYPE,
               "the channel has a type for each message");

enum {
    MIN_LEFT_MS = 250, /* a copy that has just become ready is worth one try */
    /* After members come or go, or the origin fails, the digests alone are not relied on. */
    UNSETTLED_MS = 15000,
};

struct lease_service {
    node *node;
    const feeds *feeds;
    const site *site;
    channel *channel;
    channel_listener listener;
    cd_leases *leases;
    uint64_t members_hash;
    uint64_t members_changed_ms;

    cd_keep *keep;
    node_observer observer;
    uint64_t copies_kept;
    uint64_t copies_not_kept;

    uv_prepare_t before_sleep; /* sets the timer */
    uv_timer_t timer;
    uint64_t timer_due_ms;
    uv_check_t after_input; /* handles timeouts */
    unsigned open_handles;
};

static uint64_t now_ms(const lease_service *s)
{
    return uv_now(s->node->loop);
}

/* A sibling that is no member has no id of its own, so its name stands in. */
static cd_node_id id_from_name(const char *name)
{
    uint64_t hash = 0;
    for (const char *c = name; *c; c++)
        hash = cd_mix(hash ^ (unsigned char)*c);
    return hash | 1;
}

static cd_node_id id_of(const lease_service *s, const sibling_spec *spec)
{
    const channel_member *member = channel_member_for(s->channel, spec);
    return member ? member->id : id_from_name(spec->name);
}

/* NULL if it has gone since. */
static const sibling_spec *sibling_with_id(const lease_service *s, cd_node_id id)
{
    const channel_member *member = channel_member_with_id(s->channel, id);
    if (member)
        return member->sibling;
    for (size_t i = 0; i < s->site->sibling_count; i++)
        if (id_from_name(s->site->siblings[i].name) == id)
            return &s->site->siblings[i];
    return NULL;
}

static peerd_keep decide_keep(lease_service *s, const miss *m, bool stale)
{
    const uint64_t objects = cd_keyset_count(node_keys(s->node));
    if (stale || cd_keep_decide(s->keep, &m->key, objects))
        return PEERD_KEEP_YES;
    if (s->site->keep != CD_KEEP_HOT)
        return s->site->keep == CD_KEEP_UNSET ? PEERD_KEEP_DEFAULT : PEERD_KEEP_NO;
    if (m->features & PEERD_EVICT_FIRST)
        return PEERD_KEEP_SPARE;
    const bool has_room = m->flags & PEERD_HAVE_STALE || cd_keep_has_room(s->keep, objects);
    return has_room ? PEERD_KEEP_YES : PEERD_KEEP_NO;
}

static void on_node_change(void *context, node_change change, const cd_key *key, uint32_t expires)
{
    (void)key, (void)expires;
    lease_service *s = context;
    if (change == NODE_ADDED)
        cd_keep_note_stored(s->keep, cd_keyset_count(node_keys(s->node)));
    else if (change == NODE_REMOVED)
        cd_keep_note_evicted(s->keep, cd_keyset_count(node_keys(s->node)));
}

static void deliver(lease_service *s, miss *m, miss_source source)
{
    if (source.count > 0 && !m->confirm_only)
        source.keep = decide_keep(s, m, source.stale);
    s->copies_kept += source.keep == PEERD_KEEP_YES || source.keep == PEERD_KEEP_SPARE;
    s->copies_not_kept += source.keep == PEERD_KEEP_NO;
    if (node_barrier(s->node, &m->key, m->url).after_ms != 0)
        node_note_held_miss(s->node, source.count > 0);
    if (source.leased)
        feeds_lease_granted(s->feeds, &m->key, m->url);
    source.left_ms = s->site->collapse_ms > 0 ? MAX(source.left_ms, MIN_LEFT_MS) : 0;
    m->answer(m, &source);
}

static void on_answer(void *context, void *cookie, const cd_lease_answer *answer)
{
    lease_service *s = context;
    miss *m = cookie;
    const sibling_spec *siblings[CD_LEASE_MAX_CANDIDATES];
    size_t count = 0;
    for (size_t i = 0; i < answer->sibling_count; i++) {
        siblings[count] = sibling_with_id(s, answer->siblings[i]);
        count += siblings[count] != NULL;
    }
    const cd_barrier barrier = node_barrier(s->node, &m->key, m->url);
    if (barrier.after_ms > m->barrier.after_ms || barrier.tag != m->barrier.tag)
        count = 0; /* it was purged while the miss was waiting */
    const cd_fetch_id fetch =
        count > 0 ? node_inherit_fetch(s->node, &m->key, answer->began_ms, answer->purge_tag)
                  : (cd_fetch_id){0};
    deliver(s, m,
            (miss_source){siblings, count, .leased = answer->leased, .stale = answer->stale,
                          .busy = answer->busy, .unanswered = answer->unanswered, .fetch = fetch,
                          .left_ms = answer->left_ms});
}

static const sibling *sibling_of(const lease_service *s, const channel_member *member)
{
    return mesh_sibling_named(s->node->mesh, slice_of(member->sibling->name));
}

/* Whether a stale copy is worth asking every member for, since the digests may not show it. */
static bool asks_everyone(const lease_service *s, const miss *m)
{
    const uint64_t event_ms = MAX(s->members_changed_ms, cd_leases_origin_failed_ms(s->leases));
    return m->flags & PEERD_ORIGIN_FAILED ||
           (m->flags & PEERD_TAKE_STALE && now_ms(s) < event_ms + UNSETTLED_MS);
}

/*
 * Adds the members that no digest names. Unless both nodes use leases, nothing else tells of a copy
 * that is newer than a recent purge.
 */
static size_t add_other_members(const lease_service *s, const miss *m, bool everyone,
                                cd_node_id *candidates, size_t count)
{
    const bool uses_leases = s->site->collapse_ms > 0 && !m->confirm_only;
    for (size_t i = 0; count < CD_LEASE_MAX_SURVEYED && channel_member_at(s->channel, i); i++) {
        const channel_member *member = channel_member_at(s->channel, i);
        if (!everyone && uses_leases && (member->features & CHANNEL_LEASES))
            continue;
        const sibling *other = sibling_of(s, member);
        if (!other ||
            !(m->flags & PEERD_ORIGIN_FAILED ? sibling_shares(other) : sibling_gives_copies(other)))
            continue;
        size_t place = 0;
        while (place < count && candidates[place] != member->id)
            place++;
        if (place == count)
            candidates[count++] = member->id;
    }
    return count;
}

static bool surveys(const miss *m)
{
    return m->features & PEERD_STALE_COPIES || m->flags & (PEERD_TAKE_STALE | PEERD_ORIGIN_FAILED);
}

static int64_t own_copy_began_ms(const lease_service *s, const cd_key *key)
{
    const uint64_t age_ms = node_copy_age_ms(s->node, key);
    return age_ms == CD_AGE_UNKNOWN ? CD_BEGAN_UNKNOWN : (int64_t)now_ms(s) - (int64_t)age_ms;
}

static uint32_t ask_mesh(lease_service *s, miss *m, const sibling_spec *const *found, size_t count,
                         bool may_ask_others)
{
    cd_node_id candidates[CD_LEASE_MAX_SURVEYED];
    count = MIN(count, COUNT_OF(candidates));
    for (size_t i = 0; i < count; i++)
        candidates[i] = id_of(s, found[i]);
    cd_lease_request request = {m->key,
                                candidates,
                                count,
                                .again = m->again,
                                .confirm_only = m->confirm_only || m->flags & PEERD_ORIGIN_FAILED,
                                .barrier = m->barrier,
                                .cookie = m,
                                .surveys = surveys(m),
                                .takes_stale = m->flags & PEERD_TAKE_STALE,
                                .has_own_copy = m->flags & PEERD_HAVE_STALE,
                                .never_waits = m->flags & PEERD_NO_WAIT,
                                .patience_ms = m->wait_ms,
                                .variant = m->variant};
    if (request.has_own_copy)
        request.own_began_ms = own_copy_began_ms(s, &m->key);
    const bool everyone = asks_everyone(s, m);
    if (may_ask_others && (everyone || node_was_just_purged(s->node, &m->key)))
        request.candidate_count = add_other_members(s, m, everyone, candidates, count);
    if (request.surveys)
        request.guess_count = request.candidate_count - count;
    cd_lease_ask *ask = cd_leases_acquire(s->leases, &request, now_ms(s));
    if (!ask)
        return 0;
    m->ask = ask;
    return MAX(cd_leases_longest_wait_ms(s->leases), request.patience_ms);
}

uint32_t lease_service_acquire(lease_service *s, miss *m)
{
    bool skips_siblings = false;
    if (!m->again)
        skips_siblings = feeds_skip_siblings(s->feeds, &m->key, m->variant);
    m->barrier = node_barrier(s->node, &m->key, m->url);
    const bool confirms = s->site->collapse_ms > 0 || m->barrier.after_ms != 0 || surveys(m);
    const sibling_spec *found[MAX_SIBLINGS];
    size_t count = 0;
    if (!skips_siblings && surveys(m)) {
        count = mesh_lookup_all(s->node->mesh, &m->key, found);
        s->node->counters.lookups += !m->again;
        s->node->counters.lookups_selected += !m->again && count > 0;
    } else if (!skips_siblings && !m->again) {
        count = node_candidates(s->node, &m->key, found);
    }
    if (!skips_siblings && confirms)
        return ask_mesh(s, m, found, count, true);
    if (count > 0)
        node_inherit_fetch(s->node, &m->key, CD_BEGAN_UNKNOWN, 0);
    deliver(s, m, (miss_source){found, count, .left_ms = s->site->collapse_ms});
    return 0;
}

uint32_t lease_service_confirm(lease_service *s, miss *m, const sibling_spec *holder)
{
    m->barrier = node_barrier(s->node, &m->key, m->url);
    return ask_mesh(s, m, &holder, 1, false);
}

void lease_service_cancel(lease_service *s, const miss *m)
{
    cd_leases_cancel(s->leases, m->ask, now_ms(s));
}

static void send_message(void *context, cd_node_id to, unsigned type, cd_span body)
{
    const lease_service *s = context;
    channel_send(s->channel, to, (uint8_t)(CHANNEL_FIRST_LEASE_TYPE + type), body.data, body.len);
}

static bool has_copy(void *context, const cd_key *key, uint64_t *age_ms)
{
    const lease_service *s = context;
    *age_ms = node_copy_age_ms(s->node, key);
    return node_has_fresh_copy(s->node, key);
}

static bool has_stale_copy(void *context, const cd_key *key, uint64_t *age_ms)
{
    const lease_service *s = context;
    const cd_entry *copy = cd_keyset_find(node_keys(s->node), key);
    return copy && copy->expires > clock_unix_s() && !has_copy(context, key, age_ms) &&
           mesh_own_profile(s->node->mesh)->features & PEERD_STALE_COPIES;
}

static uint32_t purge_tag(void *context, const cd_key *key, uint64_t age_ms)
{
    const lease_service *s = context;
    return node_copy_follows(s->node, key, age_ms);
}

static uint64_t variants(void *context, const cd_key *key)
{
    const lease_service *s = context;
    return feeds_variants(s->feeds, key);
}

static void on_awaited(void *context, const cd_key *key)
{
    const lease_service *s = context;
    feeds_lease_awaited(s->feeds, key);
}

static void on_message(void *context, const channel_member *from, uint8_t type, cd_span body)
{
    lease_service *s = context;
    cd_leases_receive(s->leases, from->id, (unsigned)type - CHANNEL_FIRST_LEASE_TYPE, body,
                      now_ms(s));
}

static void on_members_changed(void *context)
{
    lease_service *s = context;
    cd_lease_member members[MAX_SIBLINGS];
    size_t count = 0;
    uint64_t hash = 0;
    for (; count < MAX_SIBLINGS && channel_member_at(s->channel, count); count++) {
        const channel_member *member = channel_member_at(s->channel, count);
        const sibling *other = sibling_of(s, member);
        const bool shares = other && sibling_shares(other);
        members[count] = (cd_lease_member){
            member->id, shares && member->features & CHANNEL_LEASES && !member->profile->draining,
            .gives_no_copies = !shares || !sibling_gives_copies(other),
            .is_distant = shares && sibling_is_in_another_zone(other)};
        hash ^= members[count].may_own ? member->id : 0;
    }
    if (hash != s->members_hash)
        s->members_changed_ms = now_ms(s);
    s->members_hash = hash;
    const node_profile *own = mesh_own_profile(s->node->mesh);
    cd_leases_set_role(s->leases,
                       (cd_lease_role){own->features & PEERD_STALE_COPIES, own->draining});
    if (!cd_leases_set_members(s->leases, members, count, now_ms(s)))
        log_say(LOG_LEVEL_ERROR, "out of memory: leases keep the previous members");
}

/* Timeouts follow input, so that after a stall of our own the replies that came are read first. */
static void on_after_input(uv_check_t *after_input)
{
    lease_service *s = after_input->data;
    if (now_ms(s) >= s->timer_due_ms)
        cd_leases_tick(s->leases, now_ms(s));
}

/* The timer only wakes the loop. */
static void on_timer(uv_timer_t *timer)
{
    (void)timer;
}

static void on_before_sleep(uv_prepare_t *before_sleep)
{
    lease_service *s = before_sleep->data;
    const uint64_t due_ms = cd_leases_deadline_ms(s->leases);
    const bool is_set = due_ms == s->timer_due_ms && uv_is_active((uv_handle_t *)&s->timer);
    s->timer_due_ms = due_ms;
    if (!is_set && due_ms != CD_NO_DEADLINE)
        uv_timer_start(&s->timer, on_timer, due_ms - MIN(due_ms, now_ms(s)), 0);
}

static void free_service(lease_service *s)
{
    cd_keep_free(s->keep);
    cd_leases_free(s->leases);
    free(s);
}

static void start_handles(lease_service *s)
{
    uv_prepare_init(s->node->loop, &s->before_sleep);
    uv_timer_init(s->node->loop, &s->timer);
    uv_check_init(s->node->loop, &s->after_input);
    s->before_sleep.data = s->timer.data = s->after_input.data = s;
    s->open_handles = 3;
    uv_prepare_start(&s->before_sleep, on_before_sleep);
    uv_check_start(&s->after_input, on_after_input);
}

lease_service *lease_service_start(node *n, const feeds *f, cd_error *err)
{
    lease_service *s = malloc(sizeof *s);
    if (!s) {
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
        return NULL;
    }
    *s = (lease_service){n, f, f->host.site, mesh_channel(n->mesh)};
    cd_lease_config settings = cd_leases_defaults();
    settings.self = channel_own_id(s->channel);
    settings.seed = uv_hrtime();
    settings.collapse_ms = s->site->collapse_ms;
    const cd_lease_host host = {s,          send_message, has_copy,       on_answer,
                                on_awaited, purge_tag,    has_stale_copy, variants};
    s->leases = cd_leases_new(&settings, &host);
    s->keep = cd_keep_new(s->site->keep, settings.seed);
    if (!s->leases || !s->keep) {
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
        free_service(s);
        return NULL;
    }

    /* Without leases of its own, it still confirms its copies to siblings that have them. */
    s->listener = (channel_listener){CHANNEL_FIRST_LEASE_TYPE, CHANNEL_LAST_LEASE_TYPE, on_message,
                                     on_members_changed, s};
    channel_listen(s->channel, &s->listener);
    channel_want(s->channel, CHANNEL_LEASES, settings.collapse_ms > 0);
    if (settings.collapse_ms > 0)
        n->leases = s->leases;
    s->observer = (node_observer){on_node_change, s};
    if (s->site->keep == CD_KEEP_HOT)
        node_observe(n, &s->observer);
    on_members_changed(s);
    start_handles(s);
    return s;
}

static void on_handle_closed(uv_handle_t *handle)
{
    lease_service *s = handle->data;
    s->open_handles--;
    if (s->open_handles == 0)
        free_service(s);
}

void lease_service_stop(lease_service *s)
{
    if (!s)
        return;
    s->node->leases = NULL;
    channel_unlisten(s->channel, &s->listener);
    uv_close((uv_handle_t *)&s->before_sleep, on_handle_closed);
    uv_close((uv_handle_t *)&s->timer, on_handle_closed);
    uv_close((uv_handle_t *)&s->after_input, on_handle_closed);
}

void lease_service_metrics(const void *context, cd_buf *out)
{
    const lease_service *s = context;
    const cd_lease_counters c = cd_leases_counters(s->leases);
    const metric table[] = {
#include "peerd/lease/metrics.def"
    };
    cd_buf_put(out, table, sizeof table);
}
