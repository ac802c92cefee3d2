/* digestctl lookup. */
#include "peerd/ctl/ctl.h"
#include "peerd/ctl/link.h"

enum { BATCH = 1024 };

typedef struct lookup {
    peerd_connection link;
    text_list asked;
    size_t answered;
    json_t *results; /* with --json */
} lookup;

static bool on_reply(void *context, slice names, cd_error *err)
{
    (void)err;
    lookup *l = context;
    const char *url = l->asked.items[l->answered++];
    if (!l->results) {
        printf("%s\t%.*s\n", url, (int)names.len, names.at);
        return true;
    }
    json_t *siblings = json_array();
    while (names.len > 0 && !slice_is(names, "-"))
        json_array_append_new(siblings, json_text(slice_until(&names, ',')));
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
    if (call->json)
        l.results = json_array();
    bool ok = ctl_each_url(call->operands, call->operand_count, queue_lookup, &l, err);
    if (ok)
        ok = finish_batch(&l, err);
    if (ok && l.results)
        json_print(l.results, stdout);
    json_decref(l.results);
    text_list_free(&l.asked);
    connection_reset(&l.link);
    return ok;
}
