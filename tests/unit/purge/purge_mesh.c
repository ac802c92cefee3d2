#include "tests/unit/purge/purge_mesh.h"

#include <criterion/criterion.h>
#include <stdlib.h>
#include <sys/param.h>
#include <sys/queue.h>

#include "digest/core/mix.h"

enum { COLLAPSE_MS = 1000, MAX_DELAY_MS = 20, MAX_FETCH_MS = 200, FIRST_RELAY_TYPE = 100 };

typedef struct packet {
    uint64_t due_ms;
    cd_node_id from;
    cd_node_id to;
    unsigned type;
    cd_buf body;
    STAILQ_ENTRY(packet) link;
} packet;

typedef struct copy {
    unsigned version;  /* 0 if there is none */
    uint64_t began_ms; /* of its origin fetch on the mesh's clock, or 0 if a sibling gave it */
} copy;

typedef struct object {
    struct proxy *proxy;
    unsigned url;
    copy stored;
    copy arriving;
    uint64_t arrives_ms; /* 0 unless a fetch is under way */
    bool asking;
    bool advertised;
    unsigned held_version; /* the origin's, as of the last purge that peerd has held */
    uint64_t barred_ms;    /* the barrier when the miss came */
    uint32_t barred_tag;
} object;

typedef struct proxy {
    purge_mesh *mesh;
    uint64_t clock_offset_ms;
    bool paused;
    object objects[PURGE_URLS];
    cd_buf saved; /* entries, each after its length */

    /* Its peerd. */
    cd_node_id id; /* 0 while it is down */
    cd_relay *relay;
    cd_holds *holds;
    cd_leases *leases;
    bool held[PURGE_URLS]; /* as the state file has them */
} proxy;

struct purge_mesh {
    purge_mesh_config config;
    purge_mesh_counts counts;
    uint64_t random;
    uint64_t now_ms;
    cd_node_id last_id;
    unsigned versions[PURGE_URLS];
    proxy proxies[PURGE_NODES];
    bool cut[PURGE_NODES][PURGE_NODES];
    STAILQ_HEAD(, packet) links[PURGE_NODES][PURGE_NODES];
    unsigned purging_version; /* for the purge that is being logged */
    struct {
        uint32_t tag;
        unsigned version;
    } purges[1 << 14];
    size_t purge_count;
};

static uint64_t clock_of(const proxy *p)
{
    return p->mesh->now_ms + p->clock_offset_ms;
}

static cd_key key_of(unsigned url)
{
    return (cd_key){{'k', (uint8_t)url}};
}

static slice text_of(unsigned url)
{
    static const char letters[] = "abcdefghijklmnopqrstuvwxyz";
    return (slice){letters + url, 1};
}

static proxy *proxy_with_id(purge_mesh *m, cd_node_id id)
{
    for (unsigned i = 0; i < PURGE_NODES; i++)
        if (m->proxies[i].id == id)
            return &m->proxies[i];
    return NULL;
}

static void transmit(proxy *from, cd_node_id to, unsigned type, cd_span body)
{
    purge_mesh *m = from->mesh;
    const proxy *target = proxy_with_id(m, to);
    if (!target || cd_random_below(&m->random, 100) < m->config.loss_percent)
        return;
    packet *p = calloc(1, sizeof *p);
    cr_assert(p);
    *p = (packet){m->now_ms + 1 + cd_random_below(&m->random, MAX_DELAY_MS), from->id, to, type};
    cd_buf_put(&p->body, body.data, body.len);
    STAILQ_INSERT_TAIL(&m->links[from - m->proxies][target - m->proxies], p, link);
}

static void send_lease_message(void *context, cd_node_id to, unsigned type, cd_span body)
{
    transmit(context, to, type, body);
}

static bool send_relay_message(void *context, cd_node_id to, unsigned type, cd_span body)
{
    transmit(context, to, FIRST_RELAY_TYPE + type, body);
    return true;
}

static uint64_t age_of(const purge_mesh *m, copy c)
{
    return c.began_ms > 0 ? m->now_ms - c.began_ms : CD_AGE_UNKNOWN;
}

static bool has_copy(void *context, const cd_key *key, uint64_t *age_ms)
{
    const proxy *p = context;
    const object *o = &p->objects[key->bytes[1]];
    *age_ms = age_of(p->mesh, o->stored);
    return o->advertised && o->stored.version > 0;
}

static uint32_t purge_tag(void *context, const cd_key *key, uint64_t age_ms)
{
    const proxy *p = context;
    return cd_holds_tag(p->holds, key, age_ms, clock_of(p));
}

static void start_fetch(object *o, const proxy *sibling)
{
    purge_mesh *m = o->proxy->mesh;
    o->asking = false;
    o->arrives_ms = m->now_ms + 1 + cd_random_below(&m->random, MAX_FETCH_MS);
    o->arriving = (copy){sibling ? sibling->objects[o->url].stored.version : 0};
    if (o->arriving.version > 0) {
        m->counts.sibling_fetches++;
        m->counts.barred_copies_taken += o->arriving.version < o->held_version;
    } else {
        m->counts.origin_fetches++;
        o->arriving = (copy){m->versions[o->url], m->now_ms};
    }
}

static void on_answer(void *context, void *cookie, const cd_lease_answer *answer)
{
    proxy *p = context;
    object *o = cookie;
    const cd_key key = key_of(o->url);
    const cd_barrier barrier = cd_holds_barrier(p->holds, &key, 0);
    const bool overtaken = barrier.after_ms > o->barred_ms || barrier.tag != o->barred_tag;
    const bool to_sibling = answer->sibling_count > 0 && !overtaken;
    cd_holds_note_miss(p->holds, &key, to_sibling);
    start_fetch(o, to_sibling ? proxy_with_id(p->mesh, answer->siblings[0]) : NULL);
}

static unsigned version_at_purge(purge_mesh *m, uint32_t tag)
{
    for (size_t i = m->purge_count; i-- > 0;)
        if (m->purges[i].tag == tag)
            return m->purges[i].version;
    cr_assert(m->purging_version > 0 && m->purge_count < sizeof m->purges / sizeof *m->purges);
    m->purges[m->purge_count].tag = tag;
    m->purges[m->purge_count++].version = m->purging_version;
    return m->purging_version;
}

static void on_hold(void *context, slice text, uint64_t time_ms, uint32_t tag)
{
    proxy *p = context;
    object *o = &p->objects[text.at[0] - 'a'];
    const cd_hold hold = {key_of(o->url), time_ms, CD_NEVER, tag, text};
    const unsigned version = version_at_purge(p->mesh, tag);
    o->held_version = MAX(o->held_version, version);
    o->advertised = false;
    p->held[o->url] = true;
    cd_leases_removed(p->leases, &hold.key, clock_of(p));
    cd_leases_report(p->leases, &hold.key, CD_FETCH_FAILED, clock_of(p));
    cr_assert(cd_holds_put(p->holds, &hold));
}

static void on_missed(void *context, cd_node_id from, uint64_t time_ms)
{
    (void)from;
    proxy *p = context;
    p->mesh->counts.gaps++;
    cr_assert(cd_holds_put(p->holds, &(cd_hold){cd_every_key, time_ms, CD_NEVER}));
}

static void save_entry(void *context, cd_span entry)
{
    proxy *p = context;
    cd_buf_put_varint(&p->saved, entry.len);
    cd_buf_put(&p->saved, entry.data, entry.len);
}

static void update_members(purge_mesh *m)
{
    for (unsigned a = 0; a < PURGE_NODES; a++) {
        proxy *p = &m->proxies[a];
        cd_node_id ids[PURGE_NODES];
        cd_lease_member members[PURGE_NODES];
        size_t count = 0;
        for (unsigned b = 0; b < PURGE_NODES; b++) {
            ids[count] = m->proxies[b].id;
            members[count] = (cd_lease_member){ids[count], true};
            count += a != b && ids[count] != 0 && !m->cut[a][b];
        }
        if (p->id != 0) {
            cr_assert(cd_relay_set_members(p->relay, ids, count, clock_of(p)));
            cr_assert(cd_leases_set_members(p->leases, members, count, clock_of(p)));
        }
    }
}

static void restore(proxy *p)
{
    for (unsigned url = 0; url < PURGE_URLS; url++) {
        const cd_key key = key_of(url);
        if (p->held[url])
            cr_assert(cd_keyset_put(cd_holds_keys(p->holds), &key, CD_NEVER, &(bool){false}));
    }
    for (cd_span in = {p->saved.data, p->saved.len, false}; in.len > 0;) {
        const size_t len = (size_t)cd_span_varint(&in);
        cr_assert(cd_relay_restore(p->relay, (cd_span){cd_span_take(&in, len), len, false}));
    }
    cd_relay_start(p->relay, save_entry, p);
    if (cd_random_below(&p->mesh->random, 2) == 0) {
        cd_buf_clear(&p->saved);
        cd_relay_save_all(p->relay, save_entry, p);
    }
}

static void start_peerd(proxy *p)
{
    purge_mesh *m = p->mesh;
    p->id = ++m->last_id;
    p->clock_offset_ms = cd_random_below(&m->random, 1000000000); /* as after a reboot */
    cd_lease_config leases = cd_leases_defaults();
    leases.self = p->id;
    leases.collapse_ms = COLLAPSE_MS;
    const cd_relay_config relay = {cd_mix(m->config.seed + p->id), 0, m->config.log_bytes,
                                   m->config.flushes};
    p->leases = cd_leases_new(
        &leases, &(cd_lease_host){p, send_lease_message, has_copy, on_answer, NULL, purge_tag});
    p->holds = cd_holds_new(1, clock_of(p));
    p->relay = cd_relay_new(&relay, &(cd_relay_host){p, send_relay_message, on_hold, on_missed},
                            clock_of(p));
    cr_assert(p->leases && p->holds && p->relay);
    restore(p);
}

static void stop_peerd(proxy *p)
{
    cd_relay_free(p->relay);
    cd_holds_free(p->holds);
    cd_leases_free(p->leases);
    p->id = 0;
    for (unsigned url = 0; url < PURGE_URLS; url++)
        if (p->objects[url].asking)
            start_fetch(&p->objects[url], NULL);
}

void purge_mesh_set_peerd(purge_mesh *m, unsigned node, bool running)
{
    proxy *p = &m->proxies[node];
    if (running && p->id == 0)
        start_peerd(p);
    else if (!running && p->id != 0)
        stop_peerd(p);
    update_members(m);
}

void purge_mesh_set_link(purge_mesh *m, unsigned a, unsigned b, bool up)
{
    m->cut[a][b] = !up;
    m->cut[b][a] = !up;
    update_members(m);
}

void purge_mesh_pause_proxy(purge_mesh *m, unsigned node, bool paused)
{
    m->proxies[node].paused = paused;
}

purge_mesh *purge_mesh_new(const purge_mesh_config *config)
{
    purge_mesh *m = calloc(1, sizeof *m);
    cr_assert(m);
    m->config = *config;
    m->random = config->seed;
    m->now_ms = 1;
    for (unsigned url = 0; url < PURGE_URLS; url++)
        m->versions[url] = 1;
    for (unsigned a = 0; a < PURGE_NODES; a++) {
        m->proxies[a].mesh = m;
        for (unsigned b = 0; b < PURGE_NODES; b++)
            STAILQ_INIT(&m->links[a][b]);
        for (unsigned url = 0; url < PURGE_URLS; url++)
            m->proxies[a].objects[url] = (object){&m->proxies[a], url};
        start_peerd(&m->proxies[a]);
    }
    update_members(m);
    return m;
}

/* Each link keeps its messages in order. */
static void deliver_due(purge_mesh *m, unsigned a, unsigned b, uint64_t by_ms)
{
    proxy *to = &m->proxies[b];
    while (!STAILQ_EMPTY(&m->links[a][b]) && STAILQ_FIRST(&m->links[a][b])->due_ms <= by_ms) {
        packet *p = STAILQ_FIRST(&m->links[a][b]);
        STAILQ_REMOVE_HEAD(&m->links[a][b], link);
        const cd_span body = {p->body.data, p->body.len, false};
        const bool arrives = !m->cut[a][b] && p->to == to->id && p->from == m->proxies[a].id;
        if (arrives && p->type >= FIRST_RELAY_TYPE)
            cd_relay_receive(to->relay, p->from, p->type - FIRST_RELAY_TYPE, body, clock_of(to));
        else if (arrives)
            cd_leases_receive(to->leases, p->from, p->type, body, clock_of(to));
        cd_buf_free(&p->body);
        free(p);
    }
}

void purge_mesh_free(purge_mesh *m)
{
    for (unsigned i = 0; i < PURGE_NODES; i++) {
        purge_mesh_set_peerd(m, i, false);
        cd_buf_free(&m->proxies[i].saved);
    }
    for (unsigned i = 0; i < PURGE_NODES * PURGE_NODES; i++)
        deliver_due(m, i / PURGE_NODES, i % PURGE_NODES, UINT64_MAX);
    free(m);
}

static void finish_fetch(object *o)
{
    const proxy *p = o->proxy;
    const cd_key key = key_of(o->url);
    o->stored = o->arriving;
    o->arrives_ms = 0;
    o->advertised = true;
    if (p->id == 0)
        return;
    const slice url =
        cd_holds_check_admission(p->holds, &key, age_of(p->mesh, o->stored), clock_of(p));
    if (url.len > 0 && !p->mesh->config.skips_repeated_purge) {
        o->advertised = false;
        cr_assert(cd_relay_purge_here(p->relay, url));
    } else {
        cd_leases_stored(p->leases, &key, UINT64_MAX, clock_of(p));
    }
}

static void apply_purges(proxy *p)
{
    for (cd_purge purge; cd_relay_next(p->relay, 0, &purge);) {
        for (unsigned url = 0; url < PURGE_URLS; url++)
            if (purge.kind == CD_PURGE_EVERYTHING || url == (unsigned)(purge.text.at[0] - 'a'))
                p->objects[url].stored.version = 0;
        p->mesh->counts.flushes += purge.kind == CD_PURGE_EVERYTHING;
        cd_relay_applied(p->relay, purge.number);
    }
}

static void step(proxy *p)
{
    for (unsigned url = 0; url < PURGE_URLS; url++)
        if (p->objects[url].arrives_ms == p->mesh->now_ms)
            finish_fetch(&p->objects[url]);
    if (p->id == 0)
        return;
    if (!p->paused)
        apply_purges(p);
    cd_leases_tick(p->leases, clock_of(p));
    cd_relay_send(p->relay, clock_of(p));
}

void purge_mesh_run(purge_mesh *m, unsigned ms)
{
    while (ms-- > 0) {
        m->now_ms++;
        for (unsigned i = 0; i < PURGE_NODES * PURGE_NODES; i++)
            deliver_due(m, i / PURGE_NODES, i % PURGE_NODES, m->now_ms);
        for (unsigned i = 0; i < PURGE_NODES; i++)
            step(&m->proxies[i]);
    }
}

void purge_mesh_request(purge_mesh *m, unsigned node, unsigned url)
{
    proxy *p = &m->proxies[node];
    object *o = &p->objects[url];
    if (o->stored.version > 0 || o->asking || o->arrives_ms > 0)
        return;
    if (p->id == 0) {
        start_fetch(o, NULL);
        return;
    }
    /* A digest lags, so it says yes for whatever a sibling has ever stored. */
    cd_node_id candidates[PURGE_NODES];
    cd_lease_request request = {key_of(url), candidates, .cookie = o};
    for (const proxy *other = m->proxies; other < m->proxies + PURGE_NODES; other++)
        if (other != p && other->id != 0 && other->objects[url].arriving.version > 0)
            candidates[request.candidate_count++] = other->id;
    request.barrier = cd_holds_barrier(p->holds, &request.key, 0);
    o->barred_ms = request.barrier.after_ms;
    o->barred_tag = request.barrier.tag;
    o->asking = true;
    cd_leases_acquire(p->leases, &request, clock_of(p));
}

bool purge_mesh_purge(purge_mesh *m, unsigned node, unsigned url, bool by_operator)
{
    proxy *p = &m->proxies[node];
    if (p->id == 0)
        return false;
    m->purging_version = m->versions[url] + 1;
    bool ok;
    if (by_operator) {
        ok = cd_relay_purge_all(p->relay, text_of(url), clock_of(p), NULL);
    } else {
        p->objects[url].stored.version = 0;
        ok = cd_relay_report(p->relay, CD_PURGE_URL, text_of(url), clock_of(p), NULL);
    }
    m->versions[url] += ok;
    m->purging_version = 0;
    return ok;
}

unsigned purge_mesh_old_copies(const purge_mesh *m)
{
    unsigned count = 0;
    for (unsigned i = 0; i < PURGE_NODES * PURGE_URLS; i++) {
        const unsigned version = m->proxies[i / PURGE_URLS].objects[i % PURGE_URLS].stored.version;
        count += version > 0 && version < m->versions[i % PURGE_URLS];
    }
    return count;
}

purge_mesh_counts purge_mesh_count(const purge_mesh *m)
{
    return m->counts;
}

const cd_relay *purge_mesh_relay(const purge_mesh *m, unsigned node)
{
    return m->proxies[node].relay;
}
