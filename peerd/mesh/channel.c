/* The channel's members, and sending to them. */
#include "digest/core/assert.h"
#include "peerd/mesh/channel_private.h"

enum {
    HEARTBEAT_MS = 1000,
    MEMBER_SILENCE_MS = 3000,
    HELLO_MS = 300000, /* so that the readers' idea of this node's clock does not drift */
};

void channel_listen(channel *c, channel_listener *listener)
{
    CD_ASSERT(!listener->receive || listener->first_type >= CHANNEL_FIRST_LEASE_TYPE);
    listener->next = c->listeners;
    c->listeners = listener;
}

void channel_unlisten(channel *c, const channel_listener *listener)
{
    channel_listener **link = &c->listeners;
    while (*link && *link != listener)
        link = &(*link)->next;
    if (*link)
        *link = listener->next;
}

uint64_t channel_own_id(const channel *c)
{
    return c->mesh->own_epoch;
}

const channel_counters *channel_count(const channel *c)
{
    return &c->counters;
}

size_t channel_member_count(const channel *c)
{
    return c->member_count;
}

const channel_member *channel_member_at(const channel *c, size_t i)
{
    return i < c->member_count ? c->members[i] : NULL;
}

static const channel_inlet *inlet_of_member(const channel *c, uint64_t id)
{
    for (size_t i = 0; i < c->inlet_count; i++)
        if (c->inlets[i]->outlet && c->inlets[i]->member.id == id)
            return c->inlets[i];
    return NULL;
}

const channel_member *channel_member_with_id(const channel *c, uint64_t id)
{
    const channel_inlet *in = inlet_of_member(c, id);
    return in ? &in->member : NULL;
}

const channel_member *channel_member_for(const channel *c, const sibling_spec *spec)
{
    for (size_t i = 0; i < c->member_count; i++)
        if (strcmp(c->members[i]->sibling->name, spec->name) == 0)
            return c->members[i];
    return NULL;
}

channel_outlet *channel_outlet_of(const channel *c, uint64_t reader_id)
{
    channel_outlet *outlet = LIST_FIRST(&c->outlets);
    while (outlet && outlet->reader_id != reader_id)
        outlet = LIST_NEXT(outlet, link);
    return outlet;
}

/* Returns whether anything that listeners can see has changed. */
static bool update_member(channel *c, channel_inlet *in)
{
    const bool heard = uv_now(c->mesh->loop) < in->transfer.heard_ms + MEMBER_SILENCE_MS;
    channel_outlet *outlet = in->hello.id && heard ? channel_outlet_of(c, in->hello.id) : NULL;
    const bool changed =
        outlet != in->outlet || (outlet && in->member.features != in->hello.features);
    if (outlet && outlet != in->outlet)
        in->member = (channel_member){in->hello.id, 0, ++c->sessions, &in->sibling->spec,
                                      &in->sibling->profile};
    in->member.features = in->hello.features;
    in->outlet = outlet;
    return changed;
}

void channel_update_members(channel *c)
{
    bool changed = false;
    c->member_count = 0;
    for (size_t i = 0; i < c->inlet_count; i++) {
        changed |= update_member(c, c->inlets[i]);
        if (c->inlets[i]->outlet)
            c->members[c->member_count++] = &c->inlets[i]->member;
    }
    if (changed)
        channel_notify(c);
}

void channel_notify(const channel *c)
{
    for (const channel_listener *l = c->listeners; l; l = l->next)
        if (l->members_changed)
            l->members_changed(l->context);
}

/* The outlet's queue has grown from `old_len`. */
static void note_queued(channel *c, channel_outlet *outlet, size_t old_len)
{
    c->counters.sent_bytes += outlet->queue.len - old_len;
    outlet->has_news = true;
    c->has_news = true;
}

static void queue_message(channel *c, channel_outlet *outlet, uint8_t type, const void *body,
                          size_t len)
{
    const size_t old_len = outlet->queue.len;
    channel_put_message(&outlet->queue, type, body, len);
    note_queued(c, outlet, old_len);
}

/* A hello cannot be left out. A reader that has no room even for those is dropped. */
static void queue_hello(channel *c, channel_outlet *outlet)
{
    const size_t old_len = outlet->queue.len;
    const channel_hello hello = {channel_own_id(c), c->features,
                                 outlet->wants_profile ? uv_now(c->mesh->loop) : 0,
                                 c->mesh->own_profile};
    channel_put_hello(&outlet->queue, &hello);
    outlet->queue.failed |= old_len > 2 * CHANNEL_MAX_QUEUE_BYTES;
    note_queued(c, outlet, old_len);
}

bool channel_send(channel *c, uint64_t to, uint8_t type, const void *body, size_t len)
{
    CD_ASSERT(type >= CHANNEL_FIRST_LEASE_TYPE);
    const channel_inlet *in = inlet_of_member(c, to);
    if (!in || len > CHANNEL_MAX_BODY_BYTES)
        return false;
    if (in->outlet->queue.len + CHANNEL_MAX_HEADER_BYTES + len > CHANNEL_MAX_QUEUE_BYTES) {
        c->counters.dropped_messages++;
        return false;
    }
    c->counters.sent_messages++;
    queue_message(c, in->outlet, type, body, len);
    return true;
}

void channel_want(channel *c, channel_feature feature, bool wanted)
{
    const uint64_t features = wanted ? c->features | feature : c->features & ~(uint64_t)feature;
    if (features == c->features)
        return;
    c->features = features;
    channel_announce(c);
}

void channel_announce(channel *c)
{
    c->announced_ms = uv_now(c->mesh->loop);
    for (channel_outlet *o = LIST_FIRST(&c->outlets); o; o = LIST_NEXT(o, link))
        queue_hello(c, o);
}

void channel_attach(channel *c, channel_outlet *outlet)
{
    channel_outlet *earlier = channel_outlet_of(c, outlet->reader_id);
    if (earlier)
        channel_detach(c, earlier);
    LIST_INSERT_HEAD(&c->outlets, outlet, link);
    queue_hello(c, outlet);
    channel_update_members(c);
}

void channel_detach(channel *c, channel_outlet *outlet)
{
    LIST_REMOVE(outlet, link);
    channel_update_members(c);
    cd_buf_free(&outlet->queue);
    outlet->close(outlet);
}

static void flush_outlet(channel *c, channel_outlet *outlet)
{
    outlet->has_news = false;
    outlet->written_ms = uv_now(c->mesh->loop);
    bool ok = !outlet->queue.failed;
    if (ok)
        ok = outlet->write(outlet);
    if (!ok)
        channel_detach(c, outlet);
}

/* A broken connection changes the members, at which listeners may send more. */
void channel_flush(channel *c)
{
    while (c->has_news) {
        c->has_news = false;
        channel_outlet *next;
        for (channel_outlet *o = LIST_FIRST(&c->outlets); o; o = next) {
            next = LIST_NEXT(o, link);
            if (o->has_news)
                flush_outlet(c, o);
        }
    }
}

void channel_tick(channel *c)
{
    for (size_t i = 0; i < c->inlet_count; i++)
        inlet_tick(c->inlets[i]);
    channel_update_members(c);
    if (uv_now(c->mesh->loop) >= c->announced_ms + HELLO_MS)
        channel_announce(c);
    for (channel_outlet *o = LIST_FIRST(&c->outlets); o; o = LIST_NEXT(o, link))
        if (o->queue.len == 0 && uv_now(c->mesh->loop) >= o->written_ms + HEARTBEAT_MS)
            queue_message(c, o, CHANNEL_HEARTBEAT, NULL, 0);
}

void channel_reconnect(channel *c)
{
    for (size_t i = 0; i < c->inlet_count; i++)
        transfer_reset(&c->inlets[i]->transfer);
}

static bool is_among(const sibling *s, sibling *const *siblings, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (siblings[i] == s)
            return true;
    return false;
}

static bool has_inlet(const channel *c, const sibling *s)
{
    for (size_t i = 0; i < c->inlet_count; i++)
        if (c->inlets[i]->sibling == s)
            return true;
    return false;
}

void channel_set_siblings(channel *c, sibling *const *siblings, size_t count)
{
    for (size_t i = c->inlet_count; i-- > 0;) {
        channel_inlet *in = c->inlets[i];
        if (is_among(in->sibling, siblings, count))
            continue;
        transfer_reset(&in->transfer); /* it leaves the members while it is still listed */
        c->inlets[i] = c->inlets[--c->inlet_count];
        inlet_free(in);
    }
    for (size_t i = 0; i < count; i++) {
        if (siblings[i]->spec.foreign || has_inlet(c, siblings[i]))
            continue;
        channel_inlet *in = inlet_new(c, siblings[i]);
        if (in)
            c->inlets[c->inlet_count++] = in;
        else
            log_say(LOG_LEVEL_ERROR, "sibling %s: out of memory; reload to try again",
                    siblings[i]->spec.name);
    }
}
