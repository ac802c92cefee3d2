#include "peerd/mesh/mesh.h"

#include <stdlib.h>

#include "peerd/mesh/discovery.h"

struct mesh {
    node *node;
    fetcher *fetcher;
    sibling_list specs; /* what the node's site shows */
    sibling *siblings[MAX_SIBLINGS];
    size_t count;
    discovery *names[MAX_SIBLINGS];
    size_t name_count;
    bool settled;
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
            s->rank.cost = spec->cost;
            return s;
        }
    }
    sibling *s = sibling_new(m->node, m->fetcher, spec);
    if (!s)
        log_say(LOG_LEVEL_ERROR, "sibling %s: out of memory; reload to try again", spec->name);
    return s;
}

static void update_siblings(mesh *m)
{
    const sibling_list *configured = &m->node->config.live.siblings;
    m->specs.count = 0;
    for (size_t i = 0; i < configured->count; i++)
        sibling_list_add(&m->specs, &configured->items[i], NULL);
    for (size_t i = 0; i < m->name_count; i++)
        discovery_list(m->names[i], &m->specs);
    m->node->site.siblings = m->specs.items;
    m->node->site.sibling_count = m->specs.count;

    sibling *old[MAX_SIBLINGS];
    const size_t old_count = m->count;
    memcpy(old, m->siblings, sizeof old);
    m->count = 0;
    for (size_t i = 0; i < m->specs.count; i++)
        if ((m->siblings[m->count] = carry_over(m, old, old_count, &m->specs.items[i])))
            m->count++;
    for (size_t i = 0; i < old_count; i++) {
        if (old[i]) {
            log_say(LOG_LEVEL_INFO, "sibling %s at %s: no longer followed", old[i]->spec.name,
                    old[i]->spec.url);
            sibling_free(old[i]);
        }
    }
}

static void update_names(mesh *m)
{
    const sibling_list *wanted = &m->node->config.live.sibling_names;
    discovery *old[MAX_SIBLINGS];
    const size_t old_count = m->name_count;
    memcpy(old, m->names, sizeof old);
    m->name_count = 0;
    for (const sibling_spec *spec = wanted->items; spec && spec < wanted->items + wanted->count;
         spec++) {
        size_t i = 0;
        while (i < old_count && !(old[i] && same_source(discovery_pattern(old[i]), spec)))
            i++;
        discovery *d = i < old_count ? old[i] : discovery_new(m->node, spec);
        if (i < old_count)
            old[i] = NULL;
        if (d) {
            *discovery_pattern(d) = *spec;
            m->names[m->name_count++] = d;
        }
    }
    for (size_t i = 0; i < old_count; i++)
        if (old[i])
            discovery_free(old[i]);
}

void mesh_reconfigure(mesh *m)
{
    update_names(m);
    update_siblings(m);
}

mesh *mesh_start(node *n, cd_error *err)
{
    mesh *m = calloc(1, sizeof *m);
    if (!(m ? (m->fetcher = fetcher_new(&n->loop, sibling_transfer_done, err)) != NULL
            : CD_FAIL_MEMORY(err))) {
        free(m);
        return NULL;
    }
    m->node = n;
    mesh_reconfigure(m);
    return m;
}

void mesh_stop(mesh *m)
{
    if (!m)
        return;
    for (size_t i = 0; i < m->name_count; i++)
        discovery_free(m->names[i]);
    for (size_t i = 0; i < m->count; i++)
        sibling_free(m->siblings[i]);
    fetcher_free(m->fetcher);
    free(m->specs.items);
    free(m);
}

void mesh_tick(mesh *m)
{
    bool news = false;
    bool settled = true;
    for (size_t i = 0; i < m->name_count; i++) {
        news |= discovery_tick(m->names[i]);
        settled &= discovery_has_answered(m->names[i]);
    }
    if (news)
        update_siblings(m);
    for (size_t i = 0; i < m->count; i++) {
        sibling *s = m->siblings[i];
        sibling_tick(s);
        settled &= s->heard_ms > 0 || s->counters.failures > 0 || s->paused;
    }
    m->settled |= settled;
}

void mesh_reconnect(mesh *m)
{
    for (size_t i = 0; i < m->count; i++)
        sibling_reconnect(m->siblings[i]);
}

bool mesh_is_settled(const mesh *m)
{
    return m->settled;
}

size_t mesh_lookup(mesh *m, const cd_key *key, const sibling_spec *found[MAX_SIBLINGS])
{
    sibling *willing[MAX_SIBLINGS];
    cd_rank *ranks[MAX_SIBLINGS];
    size_t count = 0;
    for (size_t i = 0; i < m->count; i++) {
        sibling *s = m->siblings[i];
        if (sibling_is_live(s) && s->follower->test(s, key)) {
            ranks[count] = &s->rank;
            willing[count++] = s;
        }
    }
    if (count == 0)
        return 0;
    size_t order[MAX_SIBLINGS];
    count = cd_rank_order(ranks, count, m->node->config.miss_penalty, order);
    for (size_t i = 0; i < count; i++) {
        willing[order[i]]->counters.named++;
        found[i] = &willing[order[i]]->spec;
    }
    return count;
}

void mesh_note_outcome(mesh *m, slice name, bool hit)
{
    sibling *s = mesh_sibling_named(m, name);
    if (!s)
        return;
    ++*(hit ? &s->counters.hits : &s->counters.false_hits);
    cd_rank_observe(&s->rank, hit);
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
    return NULL;
}
