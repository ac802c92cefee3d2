#include "tests/unit/purge/purge_mesh.h"

#include <criterion/criterion.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/param.h>
#include <sys/queue.h>

#include "digest/core/mix.h"

enum { COLLAPSE_MS = 1000, MAX_DELAY_MS = 20, MAX_FETCH_MS = 200, FIRST_RELAY_TYPE = 100 };
enum { MAX_FETCHES = 3, HISTORY_BYTES = 1 << 16, HOLD_S = 86400, DIRECTORIES = 5, TAGS = 4 };

typedef struct packet {
    uint64_t due_ms;
    cd_node_id from;
    cd_node_id to;
    unsigned type;
    cd_buf body;
    STAILQ_ENTRY(packet) link;
} packet;

typedef struct copy {
    unsigned version; /* of the site, when the origin sent it; 0 if there is none or it is stale */
    cd_fetch_id fetch;
} copy;

typedef struct fetch {
    struct object *object;
    bool asking;
    cd_barrier barrier; /* when the miss came */
    copy arriving;
    uint64_t arrives_ms; /* 0 unless it is under way */
} fetch;

typedef struct object {
    struct proxy *proxy;
    unsigned url;
    copy stored;
    fetch fetches[MAX_FETCHES];
    bool advertised;
    bool was_fetched;
    unsigned purged_version; /* of the last purge of it that the proxy has applied */
} object;

typedef struct proxy {
    purge_mesh *mesh;
    uint32_t boot;
    uint64_t clock_offset_ms;
    bool paused;
    object objects[PURGE_URLS];
    cd_history *applied;
    cd_buf saved; /* entries, each after its length */

    /* Its peerd. */
    cd_node_id id; /* 0 while it is down */
    cd_relay *relay;
    cd_holds *holds;
    cd_holds_outlook outlook;
    cd_leases *leases;
    bool held[PURGE_URLS]; /* as the state file has them */
} proxy;

struct purge_mesh {
    purge_mesh_config config;
    purge_mesh_counts counts;
    uint64_t random;
    uint64_t now_ms;
    unsigned now_us; /* within that millisecond */
    cd_node_id last_id;
    unsigned version;              /* of the site */
    unsigned versions[PURGE_URLS]; /* in which each last changed */
    char names[PURGE_URLS][sizeof "/0/a"];
    char tags[PURGE_URLS][sizeof "page t0"];
    proxy proxies[PURGE_NODES];
    bool cut[PURGE_NODES][PURGE_NODES];
    STAILQ_HEAD(, packet) links[PURGE_NODES][PURGE_NODES];
    uint32_t learnt_id;
    uint32_t purge_ids[1 << 14]; /* by the version that each came with */
};

static uint64_t clock_of(const proxy *p)
{
    return p->mesh->now_ms + p->clock_offset_ms;
}

static cd_moment read_clock(proxy *p)
{
    p->mesh->now_us = MIN(p->mesh->now_us + 1, 999);
    p->outlook.now = cd_moment_of_ms(clock_of(p)) + p->mesh->now_us;
    p->outlook.unix_time = (uint32_t)(p->mesh->now_ms / 1000);
    return p->outlook.now;
}

static cd_key key_of(unsigned url)
{
    return (cd_key){{'k', (uint8_t)url}};
}

static cd_copy describe(const purge_mesh *m, unsigned url, cd_fetch_id id)
{
    return (cd_copy){slice_of(m->names[url]), .tags = slice_of(m->tags[url]), .fetch = id};
}

/* A ban's text is the name that it bans. */
static bool matches(const purge_mesh *m, const cd_purge *purge, unsigned url)
{
    const cd_copy c = describe(m, url, (cd_fetch_id){0});
    return purge->kind == CD_PURGE_BAN ? slice_is(purge->text, m->names[url])
                                       : cd_purge_matches(purge, &c);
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

static bool has_copy(void *context, const cd_key *key, uint64_t *age_ms)
{
    proxy *p = context;
    const object *o = &p->objects[key->bytes[1]];
    if (o->stored.fetch.began > 0)
        *age_ms = (read_clock(p) - o->stored.fetch.began + 999) / 1000;
    return o->advertised && o->stored.version > 0;
}

static uint32_t purge_tag(void *context, const cd_key *key, uint64_t age_ms)
{
    (void)age_ms;
    const proxy *p = context;
    return p->objects[key->bytes[1]].stored.fetch.follows;
}

/* From the origin, unless `offered` is a sibling's copy. */
static void start_fetch(fetch *f, copy offered)
{
    proxy *p = f->object->proxy;
    purge_mesh *m = p->mesh;
    f->asking = false;
    f->arrives_ms = m->now_ms + 1 + cd_random_below(&m->random, MAX_FETCH_MS);
    f->arriving = offered.version > 0 ? offered : (copy){m->version, {read_clock(p)}};
    f->object->was_fetched = true;
    m->counts.sibling_fetches += offered.version > 0;
    m->counts.origin_fetches += offered.version == 0;
}

static cd_barrier barrier_of(object *o)
{
    const cd_key key = key_of(o->url);
    read_clock(o->proxy);
    return cd_holds_barrier(o->proxy->holds, &key, slice_of(o->proxy->mesh->names[o->url]), NULL);
}

static void on_answer(void *context, void *cookie, const cd_lease_answer *answer)
{
    const proxy *p = context;
    fetch *f = cookie;
    const cd_barrier barrier = barrier_of(f->object);
    const bool overtaken = barrier.after_ms > f->barrier.after_ms || barrier.tag != f->barrier.tag;
    const proxy *sibling = answer->sibling_count > 0 && !overtaken
                               ? proxy_with_id(p->mesh, answer->siblings[0])
                               : NULL;
    start_fetch(f, (copy){sibling ? sibling->objects[f->object->url].stored.version : 0,
                          cd_inherit_fetch(answer->began_ms, answer->purge_tag)});
}

static void save_entry(void *context, cd_span entry)
{
    proxy *p = context;
    cd_buf_put_varint(&p->saved, entry.len);
    cd_buf_put(&p->saved, entry.data, entry.len);
}

static void hold(proxy *p, unsigned url, const cd_purge *purge)
{
    const cd_hold hold = {key_of(url), purge->moment, purge->id,
                          purge->mode == CD_PURGE_HARD ? CD_HOLD_REMOVES : CD_HOLD_WITHHOLDS};
    if (cd_purge_is_after(purge, p->objects[url].stored.fetch)) {
        p->objects[url].advertised = false;
        cd_leases_removed(p->leases, &hold.key, clock_of(p));
    }
    cd_leases_report(p->leases, &hold.key, CD_FETCH_FAILED, clock_of(p));
    cr_assert(cd_holds_put(p->holds, &hold));
    p->held[url] = true;
    cd_holds_save_key(p->holds, &hold.key, (cd_saver){save_entry, p});
}

static void on_learn(void *context, const cd_purge *purge)
{
    proxy *p = context;
    purge_mesh *m = p->mesh;
    m->learnt_id = purge->id;
    cd_holds_remember(p->holds, purge, (cd_saver){save_entry, p});
    for (unsigned url = 0; url < PURGE_URLS; url++)
        if (purge->kind == CD_PURGE_URL && purge->mode != CD_PURGE_SOFT && matches(m, purge, url))
            hold(p, url, purge);
}

static void on_missed(void *context, cd_node_id from, cd_moment moment)
{
    (void)from;
    proxy *p = context;
    p->mesh->counts.gaps++;
    cr_assert(cd_holds_put(p->holds, &(cd_hold){cd_every_key, moment}));
}

static void ignore_result(void *context, cd_node_id from, uint64_t sequence, cd_purge_result result)
{
    (void)context, (void)from, (void)sequence, (void)result;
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
            cr_assert(cd_relay_set_members(p->relay, ids, count));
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
        cd_relay_message entry;
        cr_assert(cd_read_entry((cd_span){cd_span_take(&in, len), len, false}, &entry));
        cr_assert(entry.type < CD_HOLDS_SAVED_PURGE ? cd_relay_restore(p->relay, &entry)
                                                    : cd_holds_restore(p->holds, &entry));
    }
    const cd_saver saver = {save_entry, p};
    if (!cd_relay_start(p->relay, saver, false) && cd_random_below(&p->mesh->random, 2) == 0)
        return;
    cd_buf_clear(&p->saved);
    cd_holds_save_history(p->holds, saver);
    cd_relay_save_all(p->relay, saver);
    for (unsigned url = 0; url < PURGE_URLS; url++) {
        const cd_key key = key_of(url);
        cd_holds_save_key(p->holds, &key, saver);
    }
}

/* As a module does with peerd's @past notices. */
static void learn_past(proxy *p)
{
    cd_history_cursor cursor = {0};
    for (cd_purge purge; cd_history_next(cd_holds_history(p->holds), &cursor, &purge);)
        cd_history_add(p->applied, &purge);
}

static void start_peerd(proxy *p)
{
    purge_mesh *m = p->mesh;
    p->id = ++m->last_id;
    p->outlook = (cd_holds_outlook){.hold_s = HOLD_S, .proxy_checks = true};
    const cd_moment now = read_clock(p);
    cd_lease_config leases = cd_leases_defaults();
    leases.self = p->id;
    leases.collapse_ms = COLLAPSE_MS;
    const cd_relay_config relay = {cd_mix(m->config.seed + p->id), 0, m->config.log_bytes,
                                   m->config.flushes, .boot = p->boot};
    const cd_relay_host host = {p, send_relay_message, on_learn, on_missed, ignore_result};
    p->leases = cd_leases_new(
        &leases, &(cd_lease_host){p, send_lease_message, has_copy, on_answer, NULL, purge_tag});
    p->holds = cd_holds_new(1, p->boot, &p->outlook);
    p->relay = cd_relay_new(&relay, &host, now);
    cr_assert(p->leases && p->holds && p->relay);
    restore(p);
    learn_past(p);
}

static void stop_peerd(proxy *p)
{
    cd_relay_free(p->relay);
    cd_holds_free(p->holds);
    cd_leases_free(p->leases);
    p->id = 0;
    for (unsigned i = 0; i < PURGE_URLS * MAX_FETCHES; i++) {
        fetch *f = &p->objects[i / MAX_FETCHES].fetches[i % MAX_FETCHES];
        if (f->asking)
            start_fetch(f, (copy){0});
    }
}

static void boot(proxy *p)
{
    p->boot++;
    p->clock_offset_ms = cd_random_below(&p->mesh->random, 1000000000);
    cd_history_free(p->applied);
    p->applied = cd_history_new(1, HISTORY_BYTES);
    cr_assert(p->applied);
    for (object *o = p->objects; o < p->objects + PURGE_URLS; o++) {
        o->stored.fetch = (cd_fetch_id){0};
        for (unsigned i = 0; i < MAX_FETCHES; i++)
            o->fetches[i] = (fetch){o};
    }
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

void purge_mesh_reboot(purge_mesh *m, unsigned node)
{
    purge_mesh_set_peerd(m, node, false);
    boot(&m->proxies[node]);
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
    m->version = 1;
    for (unsigned url = 0; url < PURGE_URLS; url++) {
        snprintf(m->names[url], sizeof m->names[url], "/%u/%c", url % DIRECTORIES, 'a' + url);
        snprintf(m->tags[url], sizeof m->tags[url], "page t%u", url % TAGS);
    }
    for (unsigned a = 0; a < PURGE_NODES; a++) {
        m->proxies[a].mesh = m;
        for (unsigned b = 0; b < PURGE_NODES; b++)
            STAILQ_INIT(&m->links[a][b]);
        for (unsigned url = 0; url < PURGE_URLS; url++)
            m->proxies[a].objects[url] = (object){&m->proxies[a], url};
        boot(&m->proxies[a]);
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
            cd_relay_receive(to->relay, p->from, p->type - FIRST_RELAY_TYPE, body, read_clock(to));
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
        cd_history_free(m->proxies[i].applied);
    }
    for (unsigned i = 0; i < PURGE_NODES * PURGE_NODES; i++)
        deliver_due(m, i / PURGE_NODES, i % PURGE_NODES, UINT64_MAX);
    free(m);
}

static bool was_overtaken(const object *o, const cd_copy *c)
{
    const cd_history *applied = o->proxy->applied;
    cd_history_cursor cursor = cd_history_skip_urls(applied);
    for (cd_purge purge; cd_history_next(applied, &cursor, &purge);)
        if (purge.kind == CD_PURGE_BAN && matches(o->proxy->mesh, &purge, o->url) &&
            cd_purge_is_after(&purge, c->fetch))
            return true;
    return cd_history_check(applied, c, NULL) != CD_NOT_COVERED;
}

static void finish_fetch(fetch *f)
{
    object *o = f->object;
    proxy *p = o->proxy;
    purge_mesh *m = p->mesh;
    const cd_key key = key_of(o->url);
    const cd_copy c = describe(m, o->url, f->arriving.fetch);
    f->arrives_ms = 0;
    read_clock(p);
    const cd_assessment found = p->id ? cd_holds_assess(p->holds, &key, &c) : (cd_assessment){0};
    const bool is_old = found.cover != CD_NOT_COVERED || was_overtaken(o, &c);
    if (!is_old || m->config.trusts_arrivals) {
        if (o->stored.version == 0 || o->stored.fetch.began <= c.fetch.began) {
            o->stored = f->arriving;
            o->stored.fetch.follows = found.follows;
            o->advertised = !found.withheld;
        }
        m->counts.old_copies_stored += o->stored.version < o->purged_version;
    }
    if (p->id != 0 && o->advertised && o->stored.version > 0)
        cd_leases_stored(p->leases, &key, UINT64_MAX, clock_of(p));
    else if (p->id != 0)
        cd_leases_report(p->leases, &key, CD_FETCH_FAILED, clock_of(p));
}

/* 0 for the flush that follows a gap. */
static unsigned version_of(const purge_mesh *m, uint32_t id)
{
    unsigned version = m->version;
    while (version > 0 && (id == 0 || m->purge_ids[version] != id))
        version--;
    return version;
}

static void apply(proxy *p, const cd_purge *purge, unsigned version)
{
    cd_history_add(p->applied, purge);
    for (object *o = p->objects; o < p->objects + PURGE_URLS; o++) {
        if (!matches(p->mesh, purge, o->url))
            continue;
        o->purged_version = MAX(o->purged_version, version);
        if (o->stored.version > 0 && cd_purge_is_after(purge, o->stored.fetch)) {
            o->stored.version = 0;
            p->mesh->counts.removed[purge->kind][purge->mode]++;
        }
        p->mesh->counts.old_copies_stored += o->stored.version > 0 && o->stored.version < version;
    }
}

static void step(proxy *p)
{
    for (unsigned i = 0; i < PURGE_URLS * MAX_FETCHES; i++) {
        fetch *f = &p->objects[i / MAX_FETCHES].fetches[i % MAX_FETCHES];
        if (f->arrives_ms == p->mesh->now_ms)
            finish_fetch(f);
    }
    if (p->id == 0)
        return;
    for (cd_purge purge; !p->paused && cd_relay_next(p->relay, 0, &purge);) {
        apply(p, &purge, version_of(p->mesh, purge.id));
        p->mesh->counts.flushes += purge.id == 0;
        cd_relay_done(p->relay, (cd_purge_result){CD_PURGE_DONE});
    }
    cd_leases_tick(p->leases, clock_of(p));
    cd_relay_send(p->relay, read_clock(p));
}

void purge_mesh_run(purge_mesh *m, unsigned ms)
{
    while (ms-- > 0) {
        m->now_ms++;
        m->now_us = 0;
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
    fetch *f = NULL;
    bool overlaps = false;
    for (fetch *slot = o->fetches; slot < o->fetches + MAX_FETCHES; slot++) {
        overlaps |= slot->arrives_ms > 0;
        if (!slot->asking && slot->arrives_ms == 0)
            f = slot;
    }
    if (o->stored.version > 0 || !f)
        return;
    m->counts.overlapping_fetches += overlaps;
    if (p->id == 0) {
        start_fetch(f, (copy){0});
        return;
    }
    /* A digest lags, so it says yes for whatever a sibling has ever fetched. */
    cd_node_id candidates[PURGE_NODES];
    cd_lease_request request = {key_of(url), candidates, .barrier = barrier_of(o), .cookie = f};
    for (const proxy *other = m->proxies; other < m->proxies + PURGE_NODES; other++)
        if (other != p && other->id != 0 && other->objects[url].was_fetched)
            candidates[request.candidate_count++] = other->id;
    f->barrier = request.barrier;
    f->asking = true;
    cd_leases_acquire(p->leases, &request, clock_of(p));
}

static slice text_for(const purge_mesh *m, unsigned url, cd_purge_kind kind)
{
    if (kind == CD_PURGE_TAG)
        return slice_of(m->tags[url] + strlen("page "));
    if (kind == CD_PURGE_PREFIX)
        return (slice){m->names[url], strlen("/0/")};
    return slice_of(kind == CD_PURGE_EVERYTHING ? "" : m->names[url]);
}

bool purge_mesh_purge(purge_mesh *m, unsigned node, unsigned url, cd_purge_kind kind,
                      cd_purge_mode mode, bool by_operator)
{
    proxy *p = &m->proxies[node];
    if (p->id == 0)
        return false;
    const cd_purge purge = {0, kind, text_for(m, url, kind), mode, .moment = read_clock(p)};
    m->version++;
    cr_assert(m->version < sizeof m->purge_ids / sizeof *m->purge_ids);
    if (!(by_operator ? cd_relay_order : cd_relay_report)(p->relay, &purge, NULL))
        return false;
    m->purge_ids[m->version] = m->learnt_id;
    if (mode == CD_PURGE_REFRESH)
        return true;
    if (!by_operator)
        apply(p, &purge, m->version);
    for (unsigned i = 0; i < PURGE_URLS; i++)
        if (matches(m, &purge, i))
            m->versions[i] = m->version;
    return true;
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
