#include "peerd/drain/private.h"

#include <stdlib.h>

static void on_message(void *context, const channel_member *from, uint8_t type, cd_span body)
{
    drain_service *d = context;
    take_request request;
    take_reply reply;
    if (type == DRAIN_TAKE && take_decode(body, &request))
        taker_receive(d, from, &request);
    else if (type == DRAIN_TAKEN && d->giver && taken_decode(body, &reply))
        giver_receive(d->giver, from, &reply);
}

static void on_members_changed(void *context)
{
    const drain_service *d = context;
    if (d->giver)
        giver_note_members(d->giver);
}

drain_service *drain_service_start(node *n, const feeds *f, lease_service *leases, cd_error *err)
{
    drain_service *d = malloc(sizeof *d);
    if (!d) {
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
        return NULL;
    }
    *d = (drain_service){n,
                         f,
                         leases,
                         mesh_channel(n->mesh),
                         {DRAIN_TAKE, CHANNEL_LAST_DRAIN_TYPE, on_message, on_members_changed, d}};
    channel_listen(d->channel, &d->listener);
    return d;
}

void drain_service_stop(drain_service *d)
{
    if (!d)
        return;
    taker_review(d, NULL, true);
    giver_free(d->giver);
    channel_unlisten(d->channel, &d->listener);
    free(d->node->uses);
    d->node->uses = NULL;
    free(d);
}

bool drain_has_begun(const drain_service *d)
{
    return d->giver != NULL;
}

void drain_service_tick(drain_service *d)
{
    taker_review(d, NULL, false);
    if (d->giver)
        giver_work(d->giver);
}

/* Requests are counted only for a proxy that can hand its objects over. */
void drain_add_link(drain_service *d, handover_link *link)
{
    LIST_INSERT_HEAD(&d->links, link, link);
    if (!d->node->uses)
        d->node->uses = calloc(1, sizeof *d->node->uses);
}

void drain_remove_link(drain_service *d, handover_link *link)
{
    LIST_REMOVE(link, link);
    taker_review(d, link, false);
    if (d->giver)
        giver_end_list(d->giver, link, false);
}

bool drain_begin(drain_service *d, uint64_t timeout_ms, cd_error *err)
{
    giver *fresh = giver_new(d, timeout_ms);
    if (!fresh)
        return CD_FAIL_MEMORY(err);
    giver_free(d->giver);
    d->giver = fresh;
    log_say(LOG_LEVEL_INFO, "draining");
    mesh_set_draining(d->node->mesh, true);
    giver_work(d->giver);
    return true;
}

void drain_undo(drain_service *d)
{
    if (d->giver)
        log_say(LOG_LEVEL_INFO, "no longer draining");
    giver_free(d->giver);
    d->giver = NULL;
    mesh_set_draining(d->node->mesh, false);
}

json_t *drain_progress(const drain_service *d)
{
    return d->giver ? giver_progress(d->giver) : json_pack("{ss}", "state", "off");
}

void drain_list_object(drain_service *d, const handover_link *from, const proxy_object *object)
{
    if (d->giver)
        giver_list_object(d->giver, from, object);
}

void drain_end_list(drain_service *d, const handover_link *from)
{
    if (d->giver)
        giver_end_list(d->giver, from, true);
}

void drain_service_metrics(const void *context, cd_buf *out)
{
    const drain_service *d = context;
    const metric table[] = {
        GAUGE(is_draining, d->giver != NULL, "1 from `digestctl drain` until it is undone") COUNTER(
            objects_taken, d->objects_taken, "Objects stored for siblings that were draining")};
    cd_buf_put(out, table, sizeof table);
}
