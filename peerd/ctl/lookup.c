/* digestctl lookup. */
#include "peerd/ctl/ctl.h"
#include "peerd/ctl/link.h"

enum { BATCH = 1024 };

typedef struct lookup {
    peerd_connection link;
    text_list asked;
    size_t answered;
    json_t *status;
    json_t *results; /* with --json */
} lookup;

/* The socket gives the names that proxies use. Operators know a sibling from DNS by its own. */
static slice operators_name(const lookup *l, slice peer_name)
{
    size_t i;
    const json_t *sibling;
    json_array_foreach (json_object_get(l->status, "siblings"), i, sibling)
        if (slice_is(peer_name, text_at(sibling, "peer_name")))
            return slice_of(text_at(sibling, "name"));
    return peer_name;
}

static bool on_reply(void *context, slice names, cd_error *err)
{
    (void)err;
    lookup *l = context;
    const char *url = l->asked.items[l->answered++];
    if (!l->results) {
        printf("%s\t", url);
        while (names.len > 0) {
            const slice name = operators_name(l, slice_until(&names, ','));
            printf("%.*s%s", (int)name.len, name.at, names.len > 0 ? "," : "\n");
        }
        return true;
    }
    json_t *siblings = json_array();
    while (names.len > 0 && !slice_is(names, "-"))
        json_array_append_new(siblings, json_text(operators_name(l, slice_until(&names, ','))));
    json_array_append_new(
        l->results, json_pack("{so so}", "url", json_text(slice_of(url)), "siblings", siblings));
    return true;
}

static bool finish_batch(lookup *l, cd_error *err)
{
    const bool ok = link_exchange(&l->link, l->asked.count, on_reply, l, err);
    text_list_free(&l->asked);
    l->answered = 0;
    fflush(stdout);
    return ok;
}

static bool queue_lookup(void *context, slice url, bool more, cd_error *err)
{
    lookup *l = context;
    if (!text_list_add(&l->asked, url.at, url.len))
        return CD_FAIL_MEMORY(err);
    if (!link_queue(&l->link, "lookup", url, err))
        return false;
    if (more && l->asked.count < BATCH)
        return true;
    return finish_batch(l, err);
}

bool ctl_lookup(const invocation *call, cd_error *err)
{
    lookup l = {0};
    if (!link_open(&l.link, call->socket_path, err))
        return false;
    l.status = link_query(call->socket_path, "status", "", NULL);
    if (call->json)
        l.results = json_array();
    bool ok = ctl_each_url(call->operands, call->operand_count, queue_lookup, &l, err);
    if (ok)
        ok = finish_batch(&l, err);
    if (ok && l.results)
        json_print(l.results, stdout);
    json_decref(l.results);
    json_decref(l.status);
    text_list_free(&l.asked);
    connection_reset(&l.link);
    return ok;
}
