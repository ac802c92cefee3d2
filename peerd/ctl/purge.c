/* digestctl purge, for this node's peerd alone or, with --all, for every node's proxy. */
#include <stdlib.h>
#include <time.h>

#include "cabdigest/key.h"
#include "digest/util/clock.h"
#include "digest/util/table.h"
#include "peerd/ctl/ctl.h"
#include "peerd/ctl/link.h"

enum { POLL_MS = 5, URLS_PER_BATCH = 256 };

typedef struct purging {
    const invocation *call;
    peerd_connection link;
    cd_hasher *hasher;
    size_t unanswered;
    json_t *progress; /* the last reply to purge-progress */
} purging;

/* A purge by key is never relayed. */
static bool hold_url(void *context, slice url, bool more, cd_error *err)
{
    (void)more;
    purging *p = context;
    char text[sizeof "key:" + CD_KEY_HEX_LEN] = "key:";
    const cd_key key = cd_key_of_url(p->hasher, url.at, url.len);
    for (size_t i = 0; i < CD_KEY_BYTES; i++)
        snprintf(text + strlen("key:") + 2 * i, 3, "%02x", key.bytes[i]);
    if (!link_queue(&p->link, "purge", slice_starts(url, "key:") ? url : slice_of(text), err))
        return false;
    return link_exchange(&p->link, 0, NULL, NULL, err);
}

static bool hold_here(purging *p, cd_error *err)
{
    p->hasher = cd_hasher_new(err);
    if (!p->hasher)
        return false;
    if (!ctl_each_url(p->call->operands, p->call->operand_count, hold_url, p, err))
        return false;
    return link_sync(&p->link, err);
}

static bool read_progress(purging *p, cd_error *err)
{
    json_decref(p->progress);
    p->progress = link_query(p->call->socket_path, "purge-progress", "", err);
    return p->progress != NULL;
}

static json_int_t integer_at(const json_t *object, const char *key)
{
    return json_integer_value(json_object_get(object, key));
}

/* How many purges the nodes have yet to confirm, in all. */
static uint64_t count_unconfirmed(const purging *p, json_int_t last, bool reachable_only)
{
    uint64_t total = 0;
    size_t i;
    const json_t *node;
    json_array_foreach (json_object_get(p->progress, "nodes"), i, node) {
        const bool counts = !reachable_only || !*text_at(node, "error");
        if (counts && integer_at(node, "confirmed") < last)
            total += (uint64_t)(last - integer_at(node, "confirmed"));
    }
    return total;
}

/* Waits until the nodes have confirmed all so far, or none has confirmed more for the timeout. */
static bool await_nodes(purging *p, bool reachable_only, json_int_t *last, cd_error *err)
{
    if (!link_exchange(&p->link, p->unanswered, NULL, NULL, err))
        return false;
    p->unanswered = 0;
    if (!read_progress(p, err))
        return false;
    *last = integer_at(p->progress, "last");
    uint64_t least = UINT64_MAX;
    double deadline_s = 0;
    for (;;) {
        const uint64_t unconfirmed = count_unconfirmed(p, *last, reachable_only);
        if (unconfirmed < least) {
            least = unconfirmed;
            deadline_s = clock_now_s() + p->call->timeout_s;
        }
        if (unconfirmed == 0 || clock_now_s() >= deadline_s)
            return true;
        nanosleep(&(struct timespec){.tv_nsec = POLL_MS * NS_PER_MS}, NULL);
        if (!read_progress(p, err))
            return false;
    }
}

/* It waits after each batch, so that a long list goes at the pace of the proxies. */
static bool purge_url(void *context, slice url, bool more, cd_error *err)
{
    purging *p = context;
    if (!link_queue(&p->link, "purge-all", url, err))
        return false;
    p->unanswered++;
    if (more && p->unanswered < URLS_PER_BATCH)
        return true;
    return await_nodes(p, true, &(json_int_t){0}, err);
}

/* Returns how many nodes did not confirm. */
static size_t report(const purging *p, json_int_t last)
{
    json_t *results = json_array();
    text_table table = {.align = "ll"};
    size_t missing = 0;
    size_t i;
    const json_t *node;
    json_array_foreach (json_object_get(p->progress, "nodes"), i, node) {
        const bool confirmed = integer_at(node, "confirmed") >= last;
        const char *error = text_at(node, "error");
        if (!*error)
            error = "its proxy has not applied it yet";
        missing += !confirmed;
        json_array_append_new(results,
                              json_pack("{ss sb ss?}", "name", text_at(node, "name"), "confirmed",
                                        confirmed, "error", confirmed ? NULL : error));
        if (!p->call->json)
            table_row(&table, "%s\t%s%s", text_at(node, "name"),
                      confirmed ? "confirmed" : "NOT CONFIRMED: ", confirmed ? "" : error);
    }
    table_print(&table, stdout);
    if (p->call->json)
        json_print(results, stdout);
    json_decref(results);
    return missing;
}

static bool purge_mesh(purging *p, cd_error *err)
{
    if (!ctl_each_url(p->call->operands, p->call->operand_count, purge_url, p, err))
        return false;
    json_int_t last;
    if (!await_nodes(p, false, &last, err))
        return false;
    const size_t missing = report(p, last);
    if (missing == 0)
        return true;
    return CD_FAIL(err, CD_IO,
                   "%zu node%s did not confirm; a node with purge-siblings catches up by itself",
                   missing, missing == 1 ? "" : "s");
}

bool ctl_purge(const invocation *call, cd_error *err)
{
    purging p = {call};
    if (!link_open(&p.link, call->socket_path, err))
        return false;
    bool ok;
    if (call->all)
        ok = purge_mesh(&p, err);
    else
        ok = hold_here(&p, err);
    json_decref(p.progress);
    cd_hasher_free(p.hasher);
    connection_reset(&p.link);
    return ok;
}
