/* digestctl purge, for this node's peerd alone or, with --all, for every node's proxy. */
#include <stdlib.h>
#include <sys/param.h>
#include <time.h>

#include "cabdigest/key.h"
#include "digest/purge/lines.h"
#include "digest/util/clock.h"
#include "digest/util/table.h"
#include "peerd/ctl/ctl.h"
#include "peerd/ctl/link.h"
#include "peerd/purge/results.h"

enum { FIRST_POLL_US = 200, LAST_POLL_US = 5000, URLS_PER_BATCH = 256 };

typedef struct purging {
    const invocation *call;
    peerd_connection link;
    cd_hasher *hasher;
    cd_purge_kind kind;
    bool has_wildcard;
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

static bool keep_progress(void *context, slice reply, cd_error *err)
{
    purging *p = context;
    json_decref(p->progress);
    p->progress = json_loadb(reply.at, reply.len, 0, NULL);
    return p->progress ||
           CD_FAIL(err, CD_CORRUPT, "the reply is not JSON; is that peerd's socket?");
}

/* On the connection that ordered the purges, so that the results are theirs alone. */
static bool read_progress(purging *p, cd_error *err)
{
    return link_queue(&p->link, "purge-progress", slice_of(""), err) &&
           link_exchange(&p->link, 1, keep_progress, p, err);
}

/* Waits until the nodes have confirmed all so far, or none has confirmed more for the timeout. */
static bool await_nodes(purging *p, bool reachable_only, json_int_t *last, cd_error *err)
{
    if (!link_exchange(&p->link, p->unanswered, NULL, NULL, err))
        return false;
    p->unanswered = 0;
    if (!read_progress(p, err))
        return false;
    *last = json_integer_value(json_object_get(p->progress, "last"));
    uint64_t least = UINT64_MAX;
    double deadline_s = 0;
    for (long poll_us = FIRST_POLL_US;; poll_us = MIN(poll_us + poll_us / 4, LAST_POLL_US)) {
        const uint64_t unconfirmed = purge_count_unanswered(p->progress, *last, reachable_only);
        if (unconfirmed < least) {
            least = unconfirmed;
            deadline_s = clock_now_s() + p->call->timeout_s;
        }
        if (unconfirmed == 0 || clock_now_s() >= deadline_s)
            return true;
        nanosleep(&(struct timespec){.tv_nsec = 1000 * poll_us}, NULL);
        if (!read_progress(p, err))
            return false;
    }
}

/* A hard purge of a URL goes as a peerd of release 0.2 takes it. */
static bool queue_purge(purging *p, slice text, cd_error *err)
{
    const cd_purge purge = {0, p->kind, text, p->call->soft ? CD_PURGE_SOFT : CD_PURGE_HARD};
    const char *fault = cd_purge_fault(&purge);
    if (fault)
        return CD_FAIL(err, CD_INVALID, "cannot purge \"%.*s\": %s", SLICE_ARG(text), fault);
    p->unanswered++;
    if (purge.kind == CD_PURGE_URL && purge.mode == CD_PURGE_HARD)
        return link_queue(&p->link, "purge-all", text, err);
    char command[sizeof "purge-order " + sizeof(cd_words)];
    snprintf(command, sizeof command, "purge-order %s", cd_purge_format(&purge).text);
    return link_queue(&p->link, command, text, err);
}

/* It waits after each batch, so that a long list goes at the pace of the proxies. */
static bool purge_text(void *context, slice text, bool more, cd_error *err)
{
    purging *p = context;
    p->has_wildcard |= p->kind != CD_PURGE_TAG && text.len > 0 && text.at[text.len - 1] == '*';
    if (!queue_purge(p, text, err))
        return false;
    if (more && p->unanswered < URLS_PER_BATCH)
        return true;
    return await_nodes(p, true, &(json_int_t){0}, err);
}

static void print_results(const purging *p, const json_t *results)
{
    text_table table = {.align = "ll"};
    size_t i;
    const json_t *node;
    json_array_foreach (results, i, node) {
        const json_t *removed = json_object_get(node, "removed");
        char count[64] = "";
        if (json_is_integer(removed))
            snprintf(count, sizeof count, "  %" JSON_INTEGER_FORMAT " %s",
                     json_integer_value(removed), p->call->soft ? "expired" : "removed");
        if (*text_at(node, "error"))
            table_row(&table, "%s\tNOT CONFIRMED: %s", text_at(node, "name"),
                      text_at(node, "error"));
        else
            table_row(&table, "%s\tconfirmed%s", text_at(node, "name"), count);
    }
    table_print(&table, stdout);
}

static bool has_matched_nothing(const json_t *results)
{
    size_t i;
    const json_t *node;
    json_array_foreach (results, i, node) {
        const json_t *removed = json_object_get(node, "removed");
        if (!json_is_integer(removed) || json_integer_value(removed) > 0)
            return false;
    }
    return true;
}

static bool order_all(purging *p, cd_error *err)
{
    const invocation *call = p->call;
    if (call->everything)
        return purge_text(p, slice_of(""), true, err);
    const text_list *texts = p->kind == CD_PURGE_TAG ? &call->tags : &call->prefixes;
    if (p->kind == CD_PURGE_URL)
        return ctl_each_url(call->operands, call->operand_count, purge_text, p, err);
    for (size_t i = 0; i < texts->count; i++)
        if (!purge_text(p, slice_of(texts->items[i]), true, err))
            return false;
    return true;
}

static bool purge_mesh(purging *p, cd_error *err)
{
    json_int_t last;
    if (!order_all(p, err) || !await_nodes(p, false, &last, err)) {
        if (strstr(err->text, "no command \"purge-order\""))
            cd_error_set(err, CD_UNSUPPORTED,
                         "this peerd purges only by URL; restart it to upgrade");
        return false;
    }
    size_t missing;
    json_t *results = purge_results(p->progress, last, &missing);
    if (p->call->json)
        json_print(results, stdout);
    else
        print_results(p, results);
    if (missing == 0 && has_matched_nothing(results))
        fprintf(p->call->json ? stderr : stdout, "The purge matched nothing on any node.%s\n",
                p->has_wildcard ? " A * is no wildcard: use --prefix, without it." : "");
    json_decref(results);
    if (missing == 0)
        return true;
    return CD_FAIL(err, CD_IO,
                   "%zu node%s did not confirm; a node with purge-siblings catches up by itself",
                   missing, missing == 1 ? "" : "s");
}

bool ctl_purge_is_valid(const invocation *call)
{
    const int predicates = (call->operand_count > 0) + (call->prefixes.count > 0) +
                           (call->tags.count > 0) + call->everything;
    return predicates == 1 && (call->all || (call->operand_count > 0 && !call->soft));
}

bool ctl_purge(const invocation *call, cd_error *err)
{
    purging p = {call};
    p.kind = call->everything          ? CD_PURGE_EVERYTHING
             : call->tags.count > 0    ? CD_PURGE_TAG
             : call->operand_count > 0 ? CD_PURGE_URL
                                       : CD_PURGE_PREFIX;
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
