#include "peerd/mesh/mesh.h"

#include <math.h>
#include <stdlib.h>

#include "digest/core/assert.h"
#include "peerd/mesh/channel_private.h"
#include "peerd/mesh/discovery.h"
#include "peerd/mesh/followers.h"

enum {
    INQUIRY_PAUSE_MS = 2000, /* between rounds, however many people look */
    INQUIRIES_PER_TICK = 4,  /* starting one with TLS takes a while */
};

struct mesh {
    mesh_context context;
    site *site;
    sibling_list specs; /* configured and discovered */
    sibling *siblings[MAX_SIBLINGS];
    size_t count;
    discovery *names[MAX_SIBLINGS];
    size_t name_count;
    bool tried_all;
    uint64_t next_inquiry_ms;
    channel channel;
    gate gate;
    proxy_parts proxy_parts;
    proxy_part plugin_part;
};

static bool same_source(const sibling_spec *a, const sibling_spec *b)
{
    return strcmp(a->name, b->name) == 0 && strcmp(a->url, b->url) == 0 && a->foreign == b->foreign;
}

/* Takes the sibling that `spec` continues out of `old`, or makes a new one. */
static sibling *carry_over(mesh *m, sibling **old, size_t old_count, const sibling_spec *spec)
{
    for (size_t i = 0; i < old_count; i++) {
        sibling *s = old[i];
        if (s && same_source(&s->spec, spec)) {
            old[i] = NULL;
            s->spec = *spec;
            sibling_reconfigure(s);
            return s;
        }
    }
    sibling *s =
        sibling_new(&m->context, spec->foreign ? &foreign_follower : &stream_follower, spec);
    if (!s)
        log_say(LOG_LEVEL_ERROR, "sibling %s: out of memory; reload to try again", spec->name);
    return s;
}

static void find_unique_names(mesh *m)
{
    for (size_t i = 0; i < m->count; i++) {
        sibling *s = m->siblings[i];
        const char *name = s->profile.name;
        s->has_new_name = false;
        s->has_unique_name = name[0] && strcmp(name, m->context.own_profile.name) != 0;
        for (size_t k = 0; k < m->count; k++)
            s->has_unique_name &= k == i || (strcmp(name, m->siblings[k]->profile.name) != 0 &&
                                             strcmp(name, m->siblings[k]->spec.name) != 0);
    }
}

static void update_siblings(mesh *m)
{
    const sibling_list *configured = &m->context.config->live.siblings;
    m->specs.count = 0;
    for (size_t i = 0; i < configured->count; i++)
        sibling_list_add(&m->specs, &configured->items[i], NULL);
    for (size_t i = 0; i < m->name_count; i++)
        discovery_list(m->names[i], &m->specs);
    m->site->siblings = m->specs.items;
    m->site->sibling_count = m->specs.count;

    sibling *old[MAX_SIBLINGS];
    const size_t old_count = m->count;
    memcpy(old, m->siblings, sizeof old);
    m->count = 0;
    CD_ASSERT(m->specs.count <= MAX_SIBLINGS);
    for (size_t i = 0; i < m->specs.count; i++) {
        sibling *s = carry_over(m, old, old_count, &m->specs.items[i]);
        if (s)
            m->siblings[m->count++] = s;
    }
    find_unique_names(m);
    channel_set_siblings(&m->channel, m->siblings, m->count);
    for (size_t i = 0; i < old_count; i++) {
        if (old[i]) {
            log_say(LOG_LEVEL_INFO, "sibling %s at %s: no longer followed", sibling_name(old[i]),
                    old[i]->spec.url);
            sibling_free(old[i]);
        }
    }
}

/* Takes the discovery that `pattern` continues out of `old`, or makes a new one. */
static discovery *carry_over_name(mesh *m, discovery **old, size_t old_count,
                                  const sibling_spec *pattern)
{
    for (size_t i = 0; i < old_count; i++) {
        discovery *d = old[i];
        if (d && same_source(discovery_pattern(d), pattern)) {
            old[i] = NULL;
            *discovery_pattern(d) = *pattern;
            return d;
        }
    }
    return discovery_new(&m->context, pattern);
}

static void update_names(mesh *m)
{
    const sibling_list *wanted = &m->context.config->live.sibling_names;
    discovery *old[MAX_SIBLINGS];
    const size_t old_count = m->name_count;
    memcpy(old, m->names, sizeof old);
    m->name_count = 0;
    for (size_t i = 0; i < wanted->count; i++) {
        discovery *d = carry_over_name(m, old, old_count, &wanted->items[i]);
        if (d)
            m->names[m->name_count++] = d;
    }
    for (size_t i = 0; i < old_count; i++)
        if (old[i])
            discovery_free(old[i]);
}

static void set_profile(mesh *m, const node_profile *profile)
{
    const bool changed = !profile_equal(profile, &m->context.own_profile);
    m->context.own_profile = *profile;
    const bool needs_proofs =
        m->context.config->live.secrets.count > 0 && profile->proxy != PEERD_UNKNOWN_PROXY;
    channel_want(&m->channel, CHANNEL_PROFILES,
                 needs_proofs || profile->zone[0] || profile->generation[0] || profile->draining);
    if (!changed)
        return;
    channel_announce(&m->channel);
    channel_notify(&m->channel);
}

static void describe_proxy(mesh *m)
{
    node_profile profile = m->context.own_profile;
    own_proxy_describe(&m->proxy_parts, &profile);
    set_profile(m, &profile);
}

const node_profile *mesh_own_profile(const mesh *m)
{
    return &m->context.own_profile;
}

void mesh_set_draining(mesh *m, bool draining)
{
    node_profile profile = m->context.own_profile;
    profile.draining = draining;
    set_profile(m, &profile);
}

void mesh_add_proxy_part(mesh *m, proxy_part *part)
{
    if (part->is_listed)
        return;
    part->is_listed = true;
    LIST_INSERT_HEAD(&m->proxy_parts, part, link);
    describe_proxy(m);
}

void mesh_remove_proxy_part(mesh *m, proxy_part *part)
{
    if (!part->is_listed)
        return;
    part->is_listed = false;
    LIST_REMOVE(part, link);
    /* The connections of a proxy that stops close one by one, and each may have other features. */
    if (part->kind == PEERD_UNKNOWN_PROXY)
        describe_proxy(m);
}

void mesh_declare_proxy(mesh *m, peerd_proxy kind, unsigned features)
{
    mesh_remove_proxy_part(m, &m->plugin_part);
    m->plugin_part = (proxy_part){kind, features, .is_plugin = true};
    mesh_add_proxy_part(m, &m->plugin_part);
}

static void derive_keys(mesh *m)
{
    const secrets *known = &m->context.config->live.secrets;
    m->context.own_keys = secrets_proof_keys(known, m->context.own_epoch);
    secrets_give_credentials(known, m->site);
}

void mesh_reconfigure(mesh *m)
{
    update_names(m);
    update_siblings(m);
    derive_keys(m);
    describe_proxy(m);
    channel_notify(&m->channel);
}

mesh *mesh_start(uv_loop_t *loop, const config *c, site *where, cd_error *err)
{
    fetcher *f = fetcher_new(loop, transfer_done, err);
    if (!f)
        return NULL;
    mesh *m = calloc(1, sizeof *m);
    if (!m) {
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
        fetcher_free(f);
        return NULL;
    }
    m->context = (mesh_context){loop, c, f};
    m->channel.mesh = &m->context;
    m->site = where;
    /* Until its proxy is heard from, a node claims proofs, so that its address admits nobody. */
    node_profile *own = &m->context.own_profile;
    *own = (node_profile){.version = PACKAGE_VERSION, .features = PEERD_PROOFS};
    memcpy(own->name, c->name, sizeof own->name);
    memcpy(own->zone, c->zone, sizeof own->zone);
    memcpy(own->generation, c->generation, sizeof own->generation);
    gate_open(&m->gate, &m->context, where);
    mesh_reconfigure(m);
    return m;
}

void mesh_set_identity(mesh *m, uint64_t epoch, ip_address listening)
{
    m->context.own_epoch = epoch;
    m->context.own_address = listening;
    derive_keys(m);
}

void mesh_stop(mesh *m)
{
    if (!m)
        return;
    channel_set_siblings(&m->channel, NULL, 0);
    for (size_t i = 0; i < m->name_count; i++)
        discovery_free(m->names[i]);
    for (size_t i = 0; i < m->count; i++)
        sibling_free(m->siblings[i]);
    gate_close(&m->gate);
    fetcher_free(m->context.fetcher);
    free(m->specs.items);
    free(m);
}

static void tick_inquiries(mesh *m)
{
    size_t started = 0;
    for (size_t i = 0; i < m->count && started < INQUIRIES_PER_TICK; i++) {
        inquiry *q = &m->siblings[i]->inquiry;
        if (q->pending || m->siblings[i]->probe.pending)
            m->next_inquiry_ms = uv_now(m->context.loop) + INQUIRY_PAUSE_MS;
        probe_tick(&m->siblings[i]->probe);
        started += inquiry_tick(q);
    }
}

size_t mesh_inquire(mesh *m, bool asks_now)
{
    const bool is_due = asks_now || uv_now(m->context.loop) >= m->next_inquiry_ms;
    size_t pending = 0;
    for (size_t i = 0; i < m->count; i++) {
        sibling *s = m->siblings[i];
        if (s->is_self)
            continue;
        const bool is_new = !s->spec.foreign && !inquiry_has_result(&s->inquiry);
        if (!s->inquiry.pending && !s->probe.pending && (is_due || is_new)) {
            if (sibling_wants_digest(s))
                probe_begin(&s->probe);
            if (!s->spec.foreign)
                inquiry_begin(&s->inquiry);
        }
        pending += s->inquiry.pending || s->probe.pending;
    }
    if (pending > 0)
        m->next_inquiry_ms = uv_now(m->context.loop) + INQUIRY_PAUSE_MS;
    return pending;
}

static void note_who_gives_copies(mesh *m)
{
    bool changed = false;
    for (size_t i = 0; i < m->count; i++) {
        sibling *s = m->siblings[i];
        changed |= s->gave_copies != sibling_gives_copies(s);
        s->gave_copies = sibling_gives_copies(s);
    }
    if (changed)
        channel_notify(&m->channel);
}

void mesh_tick(mesh *m)
{
    bool answered = false;
    bool tried_all = true;
    for (size_t i = 0; i < m->name_count; i++) {
        answered |= discovery_tick(m->names[i]);
        tried_all &= discovery_has_answered(m->names[i]);
    }
    if (answered)
        update_siblings(m);
    for (size_t i = 0; i < m->count; i++) {
        sibling *s = m->siblings[i];
        sibling_tick(s);
        if (s->has_new_name)
            find_unique_names(m);
        tried_all &= s->transfer.heard_ms > 0 || s->counters.failures > 0 || s->paused ||
                     (s->introduced && !sibling_wants_digest(s));
    }
    m->tried_all |= tried_all;
    tick_inquiries(m);
    channel_tick(&m->channel);
    note_who_gives_copies(m);
}

channel *mesh_channel(mesh *m)
{
    return &m->channel;
}

void mesh_reconnect(mesh *m)
{
    for (size_t i = 0; i < m->count; i++)
        sibling_reconnect(m->siblings[i]);
    channel_reconnect(&m->channel);
}

bool mesh_has_tried_all(const mesh *m)
{
    return m->tried_all;
}

static size_t select_siblings(mesh *m, const cd_key *key, double miss_penalty,
                              const sibling_spec *found[MAX_SIBLINGS])
{
    sibling *candidates[MAX_SIBLINGS];
    cd_rank *ranks[MAX_SIBLINGS];
    uint64_t ids[MAX_SIBLINGS];
    size_t count = 0;
    for (size_t i = 0; i < m->count; i++) {
        sibling *s = m->siblings[i];
        if (sibling_is_live(s) && s->follower->test(s, key) && sibling_gives_copies(s)) {
            ranks[count] = &s->rank;
            ids[count] = s->rank_id;
            candidates[count++] = s;
        }
    }
    if (count == 0)
        return 0;
    size_t order[MAX_SIBLINGS];
    count = cd_rank_select(key, ranks, ids, count, miss_penalty, order);
    size_t placed = 0;
    for (int draining = 0; draining <= 1; draining++) {
        for (size_t i = 0; i < count; i++) {
            sibling *s = candidates[order[i]];
            if (s->profile.draining != draining)
                continue;
            s->counters.selected++;
            found[placed++] = &s->spec;
        }
    }
    return count;
}

size_t mesh_lookup(mesh *m, const cd_key *key, const sibling_spec *found[MAX_SIBLINGS])
{
    return select_siblings(m, key, m->context.config->miss_penalty, found);
}

size_t mesh_lookup_all(mesh *m, const cd_key *key, const sibling_spec *found[MAX_SIBLINGS])
{
    return select_siblings(m, key, INFINITY, found);
}

void mesh_note_outcome(mesh *m, slice name, bool hit)
{
    sibling *s = mesh_sibling_named(m, name);
    if (!s)
        return;
    s->counters.hits += hit;
    s->counters.false_hits += !hit;
    cd_rank_observe(&s->rank, hit);
    if (hit)
        sibling_end_backoff(s);
}

void mesh_note_failure(mesh *m, slice name)
{
    mesh_note_outcome(m, name, false);
    sibling *s = mesh_sibling_named(m, name);
    if (s)
        sibling_back_off(s);
    note_who_gives_copies(m);
}

size_t mesh_reader_count(const mesh *m)
{
    size_t count = 0;
    for (size_t i = 0; i < m->count; i++)
        count += sibling_wants_digest(m->siblings[i]);
    return count;
}

void mesh_write_directory(mesh *m, bool with_secrets, cd_buf *out)
{
    gate_write_directory(&m->gate, m->siblings, m->count, with_secrets, out);
}

admission_grounds mesh_admit(mesh *m, const admission_request *request)
{
    return gate_admit(&m->gate, m->siblings, m->count, request);
}

peerd_offer mesh_offer(const mesh *m, const sibling_spec *spec, const cd_key *key)
{
    const sibling *s = mesh_sibling_named(m, slice_of(spec->name));
    return s ? sibling_offer(s, key) : (peerd_offer){0};
}

const char *mesh_name_of(const mesh *m, const sibling_spec *spec)
{
    const sibling *s = mesh_sibling_named(m, slice_of(spec->name));
    return s ? sibling_name(s) : spec->name;
}

sibling *mesh_sibling_at(const mesh *m, size_t i)
{
    return i < m->count ? m->siblings[i] : NULL;
}

sibling *mesh_sibling_named(const mesh *m, slice name)
{
    for (size_t i = 0; i < m->count; i++)
        if (slice_is(name, m->siblings[i]->spec.name))
            return m->siblings[i];
    for (size_t i = 0; i < m->count; i++)
        if (slice_is(name, sibling_name(m->siblings[i])))
            return m->siblings[i];
    return NULL;
}
