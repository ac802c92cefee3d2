/* Following one sibling's channel. */
#include <inttypes.h>
#include <stdlib.h>

#include "digest/core/assert.h"
#include "peerd/mesh/channel_private.h"

enum {
    HTTP_OK = 200,
    HTTP_NOT_FOUND = 404,
    NO_CHANNEL_RETRY_MS = 600000,
    UNWANTED_PAUSE_MS = 1000, /* time for the other side to close its direction too */
};

static bool prepare(void *owner)
{
    channel_inlet *in = owner;
    char query[48];
    snprintf(query, sizeof query, "?node=%016" PRIx64 "&profile=1", channel_own_id(in->channel));
    return transfer_ask_peerd(&in->transfer, CHANNEL_PATH, query);
}

/* Whether the id is this node's, or that of a node that is followed under another name. */
static bool is_taken(const channel_inlet *in, uint64_t id)
{
    const channel *c = in->channel;
    for (size_t i = 0; i < c->inlet_count; i++)
        if (c->inlets[i] != in && c->inlets[i]->hello.id == id)
            return true;
    return id == channel_own_id(c);
}

static bool take_hello(channel_inlet *in, cd_span body, cd_error *err)
{
    channel_hello hello;
    if (!channel_parse_hello(body, &hello, err))
        return false;
    if (in->hello.id && hello.id != in->hello.id)
        return CD_FAIL(err, CD_CORRUPT, "it changed its id");
    const bool changed = sibling_introduce(in->sibling, hello.id, &hello.profile, hello.clock_ms);
    if (is_taken(in, hello.id))
        return CD_FAIL(err, CD_INVALID, "that node is known by another name too");
    in->hello = hello;
    const bool was_member = in->outlet != NULL;
    channel_update_members(in->channel);
    if (changed && was_member)
        channel_notify(in->channel);
    return true;
}

static bool take_message(void *context, uint8_t type, cd_span body, cd_error *err)
{
    channel_inlet *in = context;
    channel *c = in->channel;
    in->transfer.heard_ms = in->sibling->channel_heard_ms = uv_now(c->mesh->loop);
    if (type == CHANNEL_HELLO)
        return take_hello(in, body, err);
    if (!in->hello.id)
        return CD_FAIL(err, CD_CORRUPT, "it sent no hello");
    if (!in->outlet)
        channel_update_members(c); /* it may only have been silent */
    if (!in->outlet || type < CHANNEL_FIRST_LEASE_TYPE)
        return true;
    c->counters.received_messages++;
    for (const channel_listener *l = c->listeners; l; l = l->next)
        if (l->receive && type >= l->first_type && type <= l->last_type)
            l->receive(l->context, &in->member, type, body);
    return true;
}

static bool receive(void *owner, slice bytes)
{
    channel_inlet *in = owner;
    in->channel->counters.received_bytes += bytes.len;
    return channel_parse(&in->parser, (cd_span){(const uint8_t *)bytes.at, bytes.len}, take_message,
                         in, &in->transfer.fault);
}

static bool finish(void *owner, long status, uint64_t *pause_ms)
{
    channel_inlet *in = owner;
    *pause_ms = 0;
    if (status != HTTP_OK)
        return transfer_refused(&in->transfer);
    return CD_FAIL(&in->transfer.fault, CD_IO, "it closed the channel");
}

static void disconnected(void *owner)
{
    channel_inlet *in = owner;
    channel_parser_reset(&in->parser);
    in->hello = (channel_hello){0};
    channel_update_members(in->channel);
}

/* What also breaks the digest's stream is logged there. A release without the route is no fault. */
static void failed(void *owner, bool was_stable)
{
    channel_inlet *in = owner;
    transfer *t = &in->transfer;
    if (t->status == HTTP_NOT_FOUND) {
        t->retry_at_ms += NO_CHANNEL_RETRY_MS;
        sibling_introduce(in->sibling, in->epoch, &(node_profile){0}, 0);
    } else if (!sibling_wants_digest(in->sibling)) {
        sibling_note_fault(in->sibling, t, was_stable);
    } else if (t->fault.code != CD_IO || t->status > HTTP_OK) {
        log_limited(&in->failure_log, LOG_LEVEL_WARNING, "channel from sibling %s: %s; retrying",
                    t->spec->name, t->fault.text);
    }
}

static const transfer_handler handler = {prepare, receive, finish, disconnected, failed};

channel_inlet *inlet_new(channel *c, sibling *s)
{
    channel_inlet *in = calloc(1, sizeof *in);
    if (!in)
        return NULL;
    in->channel = c;
    in->sibling = s;
    transfer_init(&in->transfer, c->mesh, &s->spec, &handler, in);
    return in;
}

void inlet_free(channel_inlet *in)
{
    CD_ASSERT(!in->transfer.curl && !in->outlet);
    free(in);
}

/* Two inlets from one node would keep replacing each other's outlet there. */
static bool is_duplicate(const channel_inlet *in)
{
    const channel *c = in->channel;
    for (size_t i = 0; c->inlets[i] != in; i++)
        if (c->inlets[i]->epoch == in->epoch)
            return true;
    return false;
}

/* A node's id is its digest's epoch, so the digest tells which sibling an outlet belongs to. */
void inlet_tick(channel_inlet *in)
{
    const channel *c = in->channel;
    const sibling *s = in->sibling;
    const bool is_off = s->paused || s->is_self;
    const uint64_t epoch = is_off ? 0 : sibling_id(s);
    const bool invited = channel_outlet_of(c, epoch) != NULL;
    const bool is_back = epoch != in->epoch || (invited && !in->invited);
    in->epoch = epoch;
    in->invited = invited;

    /* An outlet is no reason to stay open unless its reader wants the channel for itself. */
    const bool answering = invited && (!in->hello.id || in->hello.features);
    const bool is_candidate = epoch ? !is_duplicate(in) : !is_off && !sibling_wants_digest(s);
    const bool wanted = is_candidate && (c->features || answering);
    const bool open = in->transfer.curl != NULL;
    const bool is_outdated = open && is_back && in->hello.id && in->hello.id != epoch;
    if (open ? !wanted || is_outdated : is_back)
        transfer_reset(&in->transfer);
    if (open && !wanted)
        in->transfer.retry_at_ms = uv_now(c->mesh->loop) + UNWANTED_PAUSE_MS;
    if (wanted)
        transfer_tick(&in->transfer);
}
