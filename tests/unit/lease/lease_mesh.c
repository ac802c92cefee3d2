#include "tests/unit/lease/lease_mesh.h"

#include <criterion/criterion.h>
#include <sys/param.h>

#include "digest/core/mix.h"

enum { START_MS = 1000000, MAX_LATENESS_MS = 2000, SLOW_MS = 100, SETTLE_MS = 40 * 60 * 1000 };

/* One key at one node. */
typedef struct object {
    unsigned key;
    bool busy;           /* a miss or a fetch is in progress */
    bool left_streaming; /* the proxy never reported the end, so it must go on serving it */
    cd_lease_ask *ask;
    uint64_t missed_ms;
    uint64_t fetch_began_ms;
    uint64_t copy_began_ms;    /* the origin fetch of the copy that is here */
    uint64_t servable_from_ms; /* the proxy can serve it between these */
    uint64_t servable_until_ms;
    uint64_t stale_until_ms;
} object;

typedef struct mesh_node {
    lease_mesh *mesh;
    unsigned index;
    cd_leases *leases;
    bool frozen;
    uint64_t fetched_after_ms;
    object objects[MESH_MAX_KEYS];
} mesh_node;

typedef struct event {
    enum { MESSAGE, HEADERS, PROGRESS, FETCH_END, CANCEL } kind;
    uint64_t due_ms;
    unsigned node;
    unsigned key;
    cd_node_id from;
    unsigned type;
    size_t len;
    uint8_t body[CD_LEASE_MAX_BODY_BYTES];
    struct event *next;
} event;

struct lease_mesh {
    mesh_settings settings;
    mesh_results results;
    uint64_t random;
    uint64_t now_ms;
    bool origin_down;
    event *events; /* by time */
    uint64_t link_busy_ms[MESH_MAX_NODES][MESH_MAX_NODES];
    mesh_node nodes[];
};

unsigned mesh_random(lease_mesh *m, unsigned range)
{
    return cd_random_below(&m->random, range);
}

static bool happens(lease_mesh *m, unsigned percent)
{
    return mesh_random(m, 100) < percent;
}

/* The last bytes hold the number, so that a key leads back to its object. */
static cd_key key_of(unsigned number)
{
    cd_key key = {0};
    const uint64_t hash = cd_mix(number);
    memcpy(key.bytes, &hash, sizeof hash);
    memcpy(key.bytes + sizeof hash, &number, sizeof number);
    return key;
}

static void schedule(lease_mesh *m, event e)
{
    event **place = &m->events;
    while (*place && (*place)->due_ms <= e.due_ms)
        place = &(*place)->next;
    e.next = *place;
    *place = malloc(sizeof e);
    if (!*place)
        abort();
    **place = e;
}

static void send_message(void *context, cd_node_id to, unsigned type, cd_span body)
{
    const mesh_node *n = context;
    lease_mesh *m = n->mesh;
    m->results.bytes += body.len + CD_LEASE_FRAMING_BYTES;
    if (happens(m, m->settings.lost_percent))
        return;
    uint64_t *busy_ms = &m->link_busy_ms[n->index][to - 1];
    const uint64_t delay_ms = m->settings.delay_ms + mesh_random(m, m->settings.delay_ms + 2);
    *busy_ms = MAX(*busy_ms, m->now_ms + delay_ms);
    event e = {MESSAGE, *busy_ms, (unsigned)to - 1, 0, n->index + 1, type, body.len};
    if (happens(m, m->settings.late_percent))
        e.due_ms += mesh_random(m, MAX_LATENESS_MS);
    memcpy(e.body, body.data, body.len);
    schedule(m, e);
}

static bool was_servable(const object *o, uint64_t time_ms)
{
    return o->servable_from_ms <= time_ms && time_ms < o->servable_until_ms;
}

static bool was_stale(const object *o, uint64_t time_ms)
{
    return o->servable_until_ms <= time_ms && time_ms < o->stale_until_ms;
}

static const object *object_with_key(const mesh_node *n, const cd_key *key)
{
    unsigned number;
    memcpy(&number, key->bytes + sizeof(uint64_t), sizeof number);
    return &n->objects[number];
}

static bool has_copy(void *context, const cd_key *key, uint64_t *age_ms)
{
    const mesh_node *n = context;
    const object *o = object_with_key(n, key);
    *age_ms = n->mesh->now_ms - o->copy_began_ms;
    return was_servable(o, n->mesh->now_ms);
}

static bool has_stale_copy(void *context, const cd_key *key, uint64_t *age_ms)
{
    const mesh_node *n = context;
    return !has_copy(context, key, age_ms) && was_stale(object_with_key(n, key), n->mesh->now_ms);
}

static void check_sibling(const mesh_node *n, const object *o, cd_node_id sibling, bool stale)
{
    const mesh_settings *s = &n->mesh->settings;
    const object *copy = &n->mesh->nodes[sibling - 1].objects[o->key];
    const bool may_be_unconfirmed =
        s->digest_lag_ms > 0 && s->lost_percent + s->late_percent + s->unknown_member_percent > 0;
    const uint64_t until_ms = stale ? copy->stale_until_ms : copy->servable_until_ms;
    if (!may_be_unconfirmed && until_ms < o->missed_ms)
        cr_assert_fail("seed %lu: a sibling without a copy was given", s->seed);
    if (copy->copy_began_ms < n->fetched_after_ms)
        cr_assert_fail("seed %lu: a barred copy was given", s->seed);
    if (stale && was_stale(o, o->missed_ms) && copy->copy_began_ms < o->copy_began_ms)
        cr_assert_fail("seed %lu: a stale copy older than the node's own was given", s->seed);
}

static void store_siblings_copy(object *o, const object *copy, uint64_t now_ms)
{
    if (copy->servable_until_ms == UINT64_MAX && copy->busy)
        return; /* it is still arriving there, and may yet fail */
    o->copy_began_ms = copy->copy_began_ms;
    o->servable_from_ms = now_ms;
    o->servable_until_ms = copy->servable_until_ms;
    o->stale_until_ms = copy->stale_until_ms;
}

static void begin_fetch(lease_mesh *m, const mesh_node *n, object *o)
{
    const mesh_settings *s = &m->settings;
    m->results.origin_fetches++;
    o->fetch_began_ms = m->now_ms;
    if (s->headers_ms > 0)
        schedule(m, (event){HEADERS, m->now_ms + s->headers_ms, n->index, o->key});
    for (uint32_t ms = s->progress_ms; ms > 0 && ms < s->origin_ms; ms += s->progress_ms)
        schedule(m, (event){PROGRESS, m->now_ms + ms, n->index, o->key});
    schedule(m, (event){FETCH_END, m->now_ms + s->origin_ms, n->index, o->key});
}

static void on_answer(void *context, void *cookie, const cd_lease_answer *answer)
{
    mesh_node *n = context;
    lease_mesh *m = n->mesh;
    object *o = cookie;
    const uint64_t waited_ms = m->now_ms - o->missed_ms;
    const uint32_t limit_ms = MAX(cd_leases_longest_wait_ms(n->leases), m->settings.patience_ms);
    if (o->missed_ms == 0 || waited_ms > limit_ms)
        cr_assert_fail("seed %lu: a miss was answered twice, or late", m->settings.seed);
    m->results.longest_wait_ms = MAX(m->results.longest_wait_ms, waited_ms);
    m->results.slow_misses += waited_ms > SLOW_MS;
    if (answer->sibling_count > 0) {
        check_sibling(n, o, answer->siblings[0], answer->stale);
        m->results.sibling_fetches++;
        m->results.stale_fetches += answer->stale;
        if (m->settings.surveys)
            store_siblings_copy(o, &m->nodes[answer->siblings[0] - 1].objects[o->key], m->now_ms);
        o->busy = false;
    } else if (answer->busy) {
        m->results.busy++;
        o->busy = false;
    } else {
        begin_fetch(m, n, o);
    }
    o->ask = NULL;
    o->missed_ms = 0;
}

void mesh_shuffle_members(lease_mesh *m)
{
    const unsigned owners = m->settings.nodes - m->settings.draining;
    for (unsigned i = 0; i < m->settings.nodes; i++) {
        cd_lease_member members[MESH_MAX_NODES];
        size_t count = 0;
        for (unsigned j = 0; j < m->settings.nodes; j++) {
            const bool unknown = happens(m, m->settings.unknown_member_percent);
            if (j != i && !unknown)
                members[count++] = (cd_lease_member){j + 1, j < owners};
        }
        cd_leases_set_role(m->nodes[i].leases,
                           (cd_lease_role){m->settings.stale_ms > 0, .owns_nothing = i >= owners});
        cr_assert(cd_leases_set_members(m->nodes[i].leases, members, count, m->now_ms));
    }
}

lease_mesh *mesh_new(const mesh_settings *settings)
{
    lease_mesh *m = calloc(1, sizeof *m + settings->nodes * sizeof *m->nodes);
    if (!m)
        abort();
    m->settings = *settings;
    m->random = settings->seed;
    m->now_ms = START_MS;
    for (unsigned i = 0; i < settings->nodes; i++) {
        mesh_node *n = &m->nodes[i];
        cd_lease_config config = cd_leases_defaults();
        config.self = i + 1;
        config.collapse_ms = settings->collapse_ms;
        if (settings->max_keys > 0)
            config.max_keys = settings->max_keys;
        n->mesh = m;
        n->index = i;
        const cd_lease_host host = {n, send_message, has_copy, on_answer,
                                    .has_stale_copy = has_stale_copy};
        n->leases = cd_leases_new(&config, &host);
        cr_assert(n->leases);
    }
    mesh_shuffle_members(m);
    return m;
}

static size_t read_digests(lease_mesh *m, unsigned node, unsigned key, cd_node_id *candidates)
{
    size_t count = 0;
    for (unsigned i = 0; i < m->settings.nodes && m->settings.digest_lag_ms > 0; i++) {
        const unsigned other = (key + i) % m->settings.nodes;
        const bool false_positive = happens(m, m->settings.false_positive_percent);
        const uint64_t then_ms = m->now_ms - m->settings.digest_lag_ms;
        const object *o = &m->nodes[other].objects[key];
        if (other != node && (false_positive || was_servable(o, then_ms) || was_stale(o, then_ms)))
            candidates[count++] = other + 1;
    }
    return count;
}

void mesh_request(lease_mesh *m, unsigned node, unsigned key)
{
    mesh_node *n = &m->nodes[node];
    object *o = &n->objects[key];
    if (n->frozen || o->busy || was_servable(o, m->now_ms))
        return;
    m->results.misses++;
    o->key = key;
    o->busy = true;
    o->missed_ms = m->now_ms;
    cd_node_id candidates[MESH_MAX_NODES];
    const cd_lease_request request = {key_of(key),
                                      candidates,
                                      read_digests(m, node, key, candidates),
                                      .barrier.after_ms = n->fetched_after_ms,
                                      .cookie = o,
                                      .surveys = m->settings.surveys,
                                      .takes_stale = m->settings.stale_ms > 0,
                                      .has_own_copy = was_stale(o, m->now_ms),
                                      .own_began_ms = (int64_t)o->copy_began_ms,
                                      .never_waits = m->settings.never_waits_percent > 0 &&
                                                     happens(m, m->settings.never_waits_percent),
                                      .patience_ms = m->settings.patience_ms};
    o->ask = cd_leases_acquire(n->leases, &request, m->now_ms);
    if (happens(m, m->settings.cancelled_percent))
        schedule(m, (event){CANCEL, m->now_ms + mesh_random(m, 10), node, key});
}

static void end_fetch(lease_mesh *m, const mesh_node *n, object *o)
{
    const cd_key key = key_of(o->key);
    const uint32_t lifetime_ms = m->settings.lifetime_ms;
    o->busy = false;
    const bool unreported = happens(m, m->settings.unreported_percent);
    o->left_streaming = unreported && m->settings.headers_ms > 0;
    if (unreported)
        return;
    const bool failed = happens(m, m->settings.failed_percent) || m->origin_down;
    const cd_fetch_event failure =
        m->settings.reports_origin_failures ? CD_FETCH_ORIGIN_FAILED : CD_FETCH_FAILED;
    if (failed || m->settings.uncacheable) {
        o->servable_until_ms = MIN(o->servable_until_ms, m->now_ms);
        cd_leases_report(n->leases, &key, failed ? failure : CD_FETCH_UNCACHEABLE, m->now_ms);
        return;
    }
    o->copy_began_ms = o->fetch_began_ms;
    o->servable_from_ms = m->now_ms;
    o->servable_until_ms = lifetime_ms > 0 ? m->now_ms + lifetime_ms : UINT64_MAX;
    o->stale_until_ms = o->servable_until_ms + m->settings.stale_ms;
    cd_leases_stored(n->leases, &key, lifetime_ms > 0 ? lifetime_ms : UINT64_MAX, m->now_ms);
}

static void handle(lease_mesh *m, const event *e)
{
    mesh_node *n = &m->nodes[e->node];
    object *o = &n->objects[e->key];
    const cd_key key = key_of(e->key);
    if (e->kind == MESSAGE) {
        cd_leases_receive(n->leases, e->from, e->type, (cd_span){e->body, e->len}, m->now_ms);
    } else if (e->kind == HEADERS) {
        o->copy_began_ms = o->fetch_began_ms;
        o->servable_from_ms = m->now_ms;
        o->servable_until_ms = UINT64_MAX;
        cd_leases_report(n->leases, &key, CD_FETCH_STREAMING, m->now_ms);
    } else if (e->kind == PROGRESS) {
        cd_leases_report(n->leases, &key, CD_FETCH_PROGRESS, m->now_ms);
    } else if (e->kind == FETCH_END) {
        end_fetch(m, n, o);
    } else if (o->ask) {
        cd_leases_cancel(n->leases, o->ask, m->now_ms);
        o->ask = NULL;
        o->busy = false;
        o->missed_ms = 0;
    }
}

/* The link to the first event that can be handled. It points to NULL if there is none. */
static event **next_event(lease_mesh *m)
{
    event **place = &m->events;
    while (*place && m->nodes[(*place)->node].frozen)
        place = &(*place)->next;
    return place;
}

void mesh_run(lease_mesh *m, uint64_t duration_ms)
{
    const uint64_t end_ms = m->now_ms + duration_ms;
    for (;;) {
        event **place = next_event(m);
        event *e = *place;
        uint64_t due_ms = e ? e->due_ms : CD_NO_DEADLINE;
        cd_leases *to_tick = NULL;
        for (unsigned i = 0; i < m->settings.nodes; i++) {
            const uint64_t deadline_ms = cd_leases_deadline_ms(m->nodes[i].leases);
            if (!m->nodes[i].frozen && deadline_ms < due_ms) {
                due_ms = deadline_ms;
                to_tick = m->nodes[i].leases;
            }
        }
        if (due_ms > end_ms)
            break;
        m->now_ms = MAX(m->now_ms, due_ms);
        if (to_tick) {
            cd_leases_tick(to_tick, m->now_ms);
        } else if (e) {
            *place = e->next;
            handle(m, e);
            free(e);
        }
    }
    m->now_ms = end_ms;
}

mesh_results mesh_finish(lease_mesh *m)
{
    mesh_run(m, SETTLE_MS);
    const mesh_results results = m->results;
    for (unsigned i = 0; i < m->settings.nodes; i++) {
        const cd_lease_counters counters = mesh_counters(m, i);
        cr_assert(counters.pending_requests + counters.keys + counters.bad_messages == 0,
                  "seed %lu", m->settings.seed);
        for (unsigned key = 0; key < MESH_MAX_KEYS; key++)
            if (m->nodes[i].objects[key].busy)
                cr_assert_fail("seed %lu: a miss was never answered", m->settings.seed);
        cd_leases_free(m->nodes[i].leases);
    }
    while (m->events) {
        event *e = m->events;
        m->events = e->next;
        free(e);
    }
    free(m);
    return results;
}

void mesh_set_frozen(lease_mesh *m, unsigned node, bool frozen)
{
    m->nodes[node].frozen = frozen;
}

void mesh_set_origin_down(lease_mesh *m, bool down)
{
    m->origin_down = down;
}

void mesh_evict(lease_mesh *m, unsigned node, unsigned key)
{
    object *o = &m->nodes[node].objects[key];
    if (o->busy || o->left_streaming)
        return;
    const cd_key removed = key_of(key);
    o->servable_until_ms = MIN(o->servable_until_ms, m->now_ms);
    o->stale_until_ms = MIN(o->stale_until_ms, m->now_ms);
    cd_leases_removed(m->nodes[node].leases, &removed, m->now_ms);
}

void mesh_bar_older_copies(lease_mesh *m, unsigned node)
{
    m->nodes[node].fetched_after_ms = m->now_ms;
}

mesh_results mesh_results_so_far(const lease_mesh *m)
{
    return m->results;
}

cd_lease_counters mesh_counters(const lease_mesh *m, unsigned node)
{
    return cd_leases_counters(m->nodes[node].leases);
}
