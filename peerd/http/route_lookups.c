#include "peerd/http/route_lookups.h"

#include <stdlib.h>

#include "peerd/node/events.h"

typedef struct waiting_lookup {
    miss miss; /* first, so that its answer can find the rest */
    bool is_answered;
    bool has_sibling;
    sibling_spec sibling; /* a copy, since the siblings may change before the reply is sent */

    route_lookups *lookups;
    http_request request;
    route_lookup lookup;
    route_finisher *finish;
    void *plugin_state;
    uv_timer_t timer;
    LIST_ENTRY(waiting_lookup) link;
} waiting_lookup;

static void on_closed(uv_handle_t *timer)
{
    free(timer->data);
}

static enum MHD_Result send_reply(waiting_lookup *w)
{
    const sibling_spec *found = &w->sibling;
    route_lookup lookup = w->lookup;
    lookup.found = &found;
    lookup.count = w->has_sibling;
    uv_close((uv_handle_t *)&w->timer, on_closed);
    return w->finish(&w->request, &lookup, w->plugin_state);
}

static void end_wait(waiting_lookup *w)
{
    if (!w->is_answered) {
        lease_service_cancel(w->lookups->leases, &w->miss);
        node_note_held_miss(w->request.services.node, false);
    }
    LIST_REMOVE(w, link);
    send_reply(w); /* if that fails, libmicrohttpd brings the request again */
    MHD_resume_connection(w->request.connection);
}

static void on_timer(uv_timer_t *timer)
{
    waiting_lookup *w = timer->data;
    end_wait(w);
    w->lookups->wake(w->lookups->context);
}

/* A route may call the node, which this callback must not, so the timer sends the reply. */
static void on_answer(miss *m, const miss_source *source)
{
    waiting_lookup *w = (waiting_lookup *)m;
    w->is_answered = true;
    w->has_sibling = source->count > 0;
    if (w->has_sibling)
        w->sibling = *source->siblings[0];
    uv_timer_start(&w->timer, on_timer, 0, 0);
}

static enum MHD_Result ask_siblings(waiting_lookup *w)
{
    uv_timer_init(w->request.services.node->loop, &w->timer);
    w->timer.data = w;
    if (lease_service_acquire(w->lookups->leases, &w->miss) == 0)
        return send_reply(w);
    uv_timer_start(&w->timer, on_timer, w->lookup.wait_ms, 0);
    LIST_INSERT_HEAD(&w->lookups->waiting, w, link);
    MHD_suspend_connection(w->request.connection);
    return MHD_YES;
}

enum MHD_Result route_lookups_start(route_lookups *lookups, const http_request *request,
                                    route_lookup lookup, route_finisher *finish, void *plugin_state)
{
    node *n = request->services.node;
    waiting_lookup *w = NULL;
    if (lookups->leases && node_barrier(n, &lookup.key, slice_of("")).after_ms != 0)
        w = malloc(sizeof *w);
    if (w) {
        *w = (waiting_lookup){.miss = {lookup.key, .confirm_only = true, .answer = on_answer},
                              .lookups = lookups,
                              .request = *request,
                              .lookup = lookup,
                              .finish = finish,
                              .plugin_state = plugin_state};
        return ask_siblings(w);
    }
    const sibling_spec *found[MAX_SIBLINGS];
    lookup.count = node_lookup(n, &lookup.key, slice_of(""), found);
    lookup.found = found;
    return finish(request, &lookup, plugin_state);
}

void route_lookups_end_all(route_lookups *lookups)
{
    while (!LIST_EMPTY(&lookups->waiting))
        end_wait(LIST_FIRST(&lookups->waiting));
}
