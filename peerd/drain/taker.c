/* Taking a draining sibling's objects. Each is confirmed as a miss is, so that purges bar it. */
#include <inttypes.h>
#include <stdlib.h>

#include "digest/purge/lines.h"
#include "peerd/drain/private.h"
#include "peerd/node/events.h"

enum { MAX_TAKES = 16 * TAKES_PER_SIBLING, TAKE_TIMEOUT_MS = 600000 };

typedef struct take {
    miss miss; /* first, so that its answer can find the rest */
    drain_service *service;
    uint64_t giver;
    uint64_t givers_number;
    uint64_t number;            /* for the proxy */
    const handover_link *proxy; /* NULL until the copy is confirmed */
    uint64_t deadline_ms;
    unsigned uses;
    slice descriptor;
    LIST_ENTRY(take) link;
    char texts[];
} take;

static void reply(const drain_service *d, uint64_t to, uint64_t number, take_result result)
{
    cd_buf body = {0};
    taken_encode(&(take_reply){number, result, cd_keyset_count(node_keys(d->node))}, &body);
    if (!body.failed)
        channel_send(d->channel, to, DRAIN_TAKEN, body.data, body.len);
    cd_buf_free(&body);
}

/* If this node has begun to drain meanwhile, its list may lack the object. */
static void finish(take *t, take_result result)
{
    reply(t->service, t->giver, t->givers_number, t->service->giver ? TAKE_FAILED : result);
    if (result == TAKE_STORED)
        uses_add(t->service->node->uses, &t->miss.key, t->uses);
    t->service->objects_taken += result == TAKE_STORED;
    t->service->take_count--;
    LIST_REMOVE(t, link);
    free(t);
}

static void on_confirmed(miss *m, const miss_source *source)
{
    take *t = (take *)m;
    const drain_service *d = t->service;
    t->proxy = LIST_FIRST(&d->links);
    if (source->count == 0 || !t->proxy) {
        const take_result no_newer_copy = m->flags & PEERD_HAVE_STALE ? TAKE_HELD : TAKE_GONE;
        finish(t, !t->proxy || source->unanswered ? TAKE_FAILED : no_newer_copy);
        return;
    }
    const peerd_offer offer = mesh_offer(d->node->mesh, source->siblings[0], &m->key);
    const bool may_evict = uses_exceed_most(d->node->uses, t->uses, node_keys(d->node), t->number);
    cd_buf line = {0};
    cd_buf_printf(&line, "@take %" PRIu64 " ", t->number);
    offer_write(&offer, &line);
    cd_buf_printf(&line, " fetch=%s %.*s%s\n", cd_fetch_id_format(source->fetch).text,
                  (int)t->descriptor.len, t->descriptor.at, may_evict ? " evict=1" : "");
    if (line.failed)
        finish(t, TAKE_FAILED);
    else
        t->proxy->send(t->proxy->context, slice_of_bytes(line.data, line.len));
    cd_buf_free(&line);
}

static void begin(drain_service *d, const channel_member *from, const take_request *request,
                  take *t)
{
    const bool holds_key = cd_keyset_find(node_keys(d->node), &request->key) != NULL;
    char *url = mempcpy(t->texts, request->descriptor.at, request->descriptor.len);
    memcpy(url, request->url.at, request->url.len);
    *t = (take){.miss = {request->key,
                         {url, request->url.len},
                         .flags = PEERD_TAKE_STALE |
                                  (holds_key && !request->has_variants ? PEERD_HAVE_STALE : 0),
                         .confirm_only = true,
                         .answer = on_confirmed},
                .service = d,
                .giver = from->id,
                .givers_number = request->number,
                .number = ++d->last_take,
                .deadline_ms = uv_now(d->node->loop) + TAKE_TIMEOUT_MS,
                .uses = request->uses,
                .descriptor = {t->texts, request->descriptor.len}};
    LIST_INSERT_HEAD(&d->takes, t, link);
    d->take_count++;
    lease_service_confirm(d->leases, &t->miss, from->sibling);
}

void taker_receive(drain_service *d, const channel_member *from, const take_request *request)
{
    const sibling *s = mesh_sibling_named(d->node->mesh, slice_of(from->sibling->name));
    const bool is_staying = !d->giver && s && sibling_shares(s);
    if (is_staying && !request->has_variants && node_has_fresh_copy(d->node, &request->key)) {
        reply(d, from->id, request->number, TAKE_HELD);
        return;
    }
    take *t = NULL;
    if (is_staying && !LIST_EMPTY(&d->links) && d->take_count < MAX_TAKES &&
        from->profile->proxy == mesh_own_profile(d->node->mesh)->proxy)
        t = calloc(1, sizeof *t + request->descriptor.len + request->url.len);
    if (t)
        begin(d, from, request, t);
    else
        reply(d, from->id, request->number, TAKE_FAILED);
}

void taker_review(drain_service *d, const handover_link *gone, bool all)
{
    for (take *t = LIST_FIRST(&d->takes), *next; t; t = next) {
        next = LIST_NEXT(t, link);
        if (!all && !(gone && t->proxy == gone) && uv_now(d->node->loop) < t->deadline_ms)
            continue;
        if (!t->proxy)
            lease_service_cancel(d->leases, &t->miss);
        finish(t, TAKE_FAILED);
    }
}

void drain_taken(drain_service *d, const handover_link *from, uint64_t number, take_result result)
{
    take *t = LIST_FIRST(&d->takes);
    while (t && t->number != number)
        t = LIST_NEXT(t, link);
    if (t && t->proxy == from)
        finish(t, result);
}
