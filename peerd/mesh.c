#include "peerd/mesh.h"

#include <stdlib.h>

struct mesh {
    fetcher *fetcher;
    sibling *siblings[MAX_SIBLINGS];
    size_t count;
};

static bool populate(mesh *m, node *n, cd_error *err)
{
    if (!(m->fetcher = fetcher_new(&n->loop, sibling_transfer_done, err)))
        return false;
    for (; m->count < n->site.sibling_count; m->count++)
        if (!(m->siblings[m->count] = sibling_new(n, m->fetcher, &n->site.siblings[m->count])))
            return CD_FAIL_MEMORY(err);
    return true;
}

mesh *mesh_start(node *n, cd_error *err)
{
    mesh *m = calloc(1, sizeof *m);
    if (m ? populate(m, n, err) : CD_FAIL_MEMORY(err))
        return m;
    mesh_stop(m);
    return NULL;
}

void mesh_stop(mesh *m)
{
    if (!m)
        return;
    for (size_t i = 0; i < m->count; i++)
        sibling_free(m->siblings[i]);
    fetcher_free(m->fetcher);
    free(m);
}

void mesh_tick(mesh *m)
{
    for (size_t i = 0; i < m->count; i++)
        sibling_tick(m->siblings[i]);
}

size_t mesh_lookup(mesh *m, const cd_key *key, const sibling_spec *found[MAX_SIBLINGS])
{
    size_t count = 0;
    for (size_t i = 0; i < m->count; i++) {
        sibling *s = m->siblings[i];
        if (sibling_is_live(s) && cd_replica_test(s->replica, key)) {
            s->counters.named++;
            found[count++] = &s->spec;
        }
    }
    return count;
}

void mesh_note_outcome(mesh *m, slice name, bool hit)
{
    sibling *s = mesh_sibling_named(m, name);
    if (s)
        ++*(hit ? &s->counters.hits : &s->counters.false_hits);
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
