/* Each node runs the library's lease protocol, whose messages go through the mesh's events. */
#include <math.h>

#include "digest/replay/sim/mesh_state.h"

static cd_node_id id_of(unsigned index)
{
    return index + 1;
}

static unsigned index_of(cd_node_id id)
{
    return (unsigned)(id - 1);
}

static void send_message(void *context, cd_node_id to, unsigned type, cd_span body)
{
    const node *n = context;
    mesh *m = n->mesh;
    CD_ASSERT(index_of(to) < m->node_count && body.len <= CD_LEASE_MAX_BODY_BYTES);
    event e = {.at_us = m->now_us + m->delay_us,
               .kind = EVENT_LEASE_MESSAGE,
               .node = index_of(to),
               .message = {(uint8_t)n->index, (uint8_t)type, (uint8_t)body.len}};
    memcpy(e.message.body, body.data, body.len);
    events_push(&m->events, e);
    m->lease_messages++;
}

/* Nothing is purged, so no copy's age matters. */
static bool has_copy(void *context, const cd_key *key, uint64_t *age_ms)
{
    *age_ms = CD_AGE_UNKNOWN;
    return node_has_fresh(context, key);
}

static void take_answer(void *context, void *cookie, const cd_lease_answer *answer)
{
    const node *n = context;
    fetch *f = cookie;
    f->sibling = answer->sibling_count > 0 ? index_of(answer->siblings[0]) : NO_NODE;
    mesh_schedule(n->mesh, 0, EVENT_SOURCE_CHOSEN, f);
}

bool leases_start(node *n)
{
    const mesh *m = n->mesh;
    const cd_lease_host host = {n, send_message, has_copy, take_answer};
    cd_lease_config config = cd_leases_defaults();
    config.self = id_of(n->index);
    config.collapse_ms = (uint32_t)ceil(1000 * m->result->sharing.collapse_s);
    config.reply_ms += (uint32_t)(2 * m->delay_us / 1000); /* peerd has measured the round trip */
    n->lease_timer_ms = CD_NO_DEADLINE;
    n->leases = cd_leases_new(&config, &host);
    if (!n->leases)
        return false;
    cd_lease_member members[MAX_NODES];
    size_t count = 0;
    for (unsigned sibling = 0; sibling < m->node_count; sibling++)
        if (sibling != n->index)
            members[count++] = (cd_lease_member){id_of(sibling), .may_own = true};
    return cd_leases_set_members(n->leases, members, count, 0);
}

/* After any call to the library, which may have brought its deadline forward. */
static void set_timer(node *n)
{
    mesh *m = n->mesh;
    const uint64_t deadline_ms = cd_leases_deadline_ms(n->leases);
    if (deadline_ms >= n->lease_timer_ms)
        return;
    n->lease_timer_ms = deadline_ms;
    const uint64_t at_us = deadline_ms > mesh_now_ms(m) ? 1000 * deadline_ms : m->now_us;
    events_push(&m->events, (event){.at_us = at_us, .kind = EVENT_LEASE_TIMER, .node = n->index});
}

void leases_acquire(fetch *f, const unsigned *candidates, size_t count)
{
    node *n = f->node;
    cd_node_id ids[MAX_NODES];
    for (size_t i = 0; i < count; i++)
        ids[i] = id_of(candidates[i]);
    const cd_lease_request miss = {f->request.key, ids, count, .again = f->retried, .cookie = f};
    cd_leases_acquire(n->leases, &miss, mesh_now_ms(n->mesh));
    set_timer(n);
}

void leases_fetched(const fetch *f)
{
    node *n = f->node;
    if (!n->leases)
        return;
    const cd_key *key = &f->request.key;
    const uint64_t now_ms = mesh_now_ms(n->mesh);
    if (node_has_fresh(n, key))
        cd_leases_stored(n->leases, key,
                         f->expires_ms == NEVER_MS ? UINT64_MAX : f->expires_ms - now_ms, now_ms);
    else if (f->sibling == NO_NODE) /* too large for the cache, or rejected by its policy */
        cd_leases_report(n->leases, key, CD_FETCH_UNCACHEABLE, now_ms);
    set_timer(n);
}

void leases_removed(node *n, const cd_key *keys, size_t count)
{
    if (!n->leases)
        return;
    for (size_t i = 0; i < count; i++)
        cd_leases_removed(n->leases, &keys[i], mesh_now_ms(n->mesh));
    set_timer(n);
}

void leases_handle(mesh *m, const event *e)
{
    node *n = &m->nodes[e->node];
    const lease_message *message = &e->message;
    if (e->kind == EVENT_LEASE_MESSAGE) {
        cd_leases_receive(n->leases, id_of(message->from), message->type,
                          (cd_span){message->body, message->len}, mesh_now_ms(m));
    } else if (mesh_now_ms(m) >= n->lease_timer_ms) { /* or else it has been replaced */
        n->lease_timer_ms = CD_NO_DEADLINE;
        cd_leases_tick(n->leases, mesh_now_ms(m));
    }
    set_timer(n);
}
