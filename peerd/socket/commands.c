#include "peerd/socket/commands.h"

#include <inttypes.h>

#include "digest/util/splitter.h"
#include "peerd/node/events.h"
#include "peerd/socket/acquire.h"
#include "peerd/socket/admin.h"
#include "peerd/socket/drain.h"
#include "peerd/socket/purge.h"
#include "peerd/socket/savings.h"
#include "peerd/socket/siblings.h"
#include "peerd/socket/why.h"

static bool put_event(session *s, slice url, batch_event event, cd_error *err)
{
    cd_key key;
    if (!session_take_key(s, url, &key, err))
        return false;
    batch_put(&s->events, s->services.node, &key, event);
    return true;
}

static bool do_add(session *s, slice url, cd_error *err)
{
    return put_event(s, url, (batch_event){BATCH_ADD, .expires = CD_NEVER}, err);
}

static bool do_add_until(session *s, slice rest, cd_error *err)
{
    uint64_t expires;
    if (!slice_to_uint(slice_word(&rest), 10, &expires))
        return CD_FAIL(err, CD_INVALID, "add-until takes a Unix time, then a URL");
    const batch_event add = {BATCH_ADD,
                             .expires = expires < CD_NEVER ? (uint32_t)expires : CD_NEVER};
    return put_event(s, slice_trim(rest), add, err);
}

static bool do_del(session *s, slice url, cd_error *err)
{
    return put_event(s, url, (batch_event){BATCH_REMOVE}, err);
}

static bool do_get(session *s, slice url, cd_error *err)
{
    return put_event(s, url, (batch_event){BATCH_REQUEST, .outcome = CD_HIT_IF_HELD}, err);
}

static bool do_hit(session *s, slice url, cd_error *err)
{
    return put_event(s, url, (batch_event){BATCH_REQUEST, .outcome = CD_HIT}, err);
}

static bool do_hits(session *s, slice rest, cd_error *err)
{
    uint64_t count;
    cd_key key;
    if (!slice_to_uint(slice_word(&rest), 10, &count))
        return CD_FAIL(err, CD_INVALID, "hits takes a number, then a URL");
    if (!session_take_key(s, slice_trim(rest), &key, err))
        return false;
    node_request_hits(s->services.node, &key, count);
    return true;
}

static bool do_miss(session *s, slice url, cd_error *err)
{
    return put_event(s, url, (batch_event){BATCH_REQUEST, .outcome = CD_MISS}, err);
}

static bool do_resync_begin(session *s, slice ignored, cd_error *err)
{
    (void)ignored, (void)err;
    node_begin_resync(s->services.node);
    s->services.node->resync.client = s;
    return true;
}

static bool do_resync_end(session *s, slice ignored, cd_error *err)
{
    (void)ignored;
    if (s->services.node->resync.client != s)
        return CD_FAIL(err, CD_INVALID,
                       "resync-end needs a resync-begin that no other has followed");
    s->services.node->resync.client = NULL;
    node_end_resync(s->services.node);
    return true;
}

void commands_end(session *s)
{
    if (s->services.node->resync.client == s)
        node_abandon_resync(s->services.node);
    acquire_cancel_all(s);
    drain_use_session(s, false);
    mesh_remove_proxy_part(s->services.node->mesh, &s->part);
    purge_end_session(s);
    if (s->module.send)
        feeds_module_closed(s->services.feeds, &s->module);
    cd_buf_free(&s->notices);
}

static bool do_outcome(session *s, slice rest, cd_error *err)
{
    const slice name = slice_word(&rest);
    const slice result = slice_trim(rest);
    if (slice_is(result, "slow") || slice_is(result, "unreachable")) {
        mesh_note_failure(s->services.node->mesh, name);
        return true;
    }
    if (!slice_is(result, "hit") && !slice_is(result, "miss"))
        return CD_FAIL(err, CD_INVALID, "outcome takes a sibling's name, then hit or miss");
    node_outcome(s->services.node, name, slice_is(result, "hit"));
    return true;
}

static bool do_count(session *s, slice rest, cd_error *err)
{
    const slice name = slice_word(&rest);
    uint64_t amount;
    if (!slice_to_uint(slice_trim(rest), 10, &amount))
        return CD_FAIL(err, CD_INVALID, "count takes a counter's name, then a number");
    feeds_count(s->services.feeds, name, amount);
    return true;
}

static void tell_module(module_link *link, const char *text)
{
    session *s = (void *)((char *)link - offsetof(session, module));
    cd_buf_printf(&s->notices, "@module %s\n", text);
    if (s->wake)
        s->wake(s);
}

static bool do_module(session *s, slice text, cd_error *err)
{
    (void)err;
    s->module.send = tell_module;
    feeds_module_line(s->services.feeds, &s->module, text);
    return true;
}

static bool lookup(session *s, slice url, bool with_addresses, cd_error *err)
{
    cd_key key;
    if (!session_take_key(s, url, &key, err))
        return false;
    const sibling_spec *found[MAX_SIBLINGS];
    const slice name = slice_starts(url, "key:") ? slice_of("") : url;
    const size_t count = node_lookup(s->services.node, &key, name, found);
    session_put_siblings(&s->replies, found, count, with_addresses);
    return true;
}

static bool do_lookup(session *s, slice url, cd_error *err)
{
    return lookup(s, url, false, err);
}

static bool do_locate(session *s, slice url, cd_error *err)
{
    session_note_proxy(s);
    return lookup(s, url, true, err);
}

static bool do_sync(session *s, slice ignored, cd_error *err)
{
    (void)ignored;
    const uint64_t refused = s->refused_events;
    s->refused_events = 0;
    node_publish(s->services.node);
    if (refused == 0)
        return true;
    return CD_FAIL(err, CD_INVALID, "refused %" PRIu64 " event%s; the first: %s", refused,
                   refused == 1 ? "" : "s", s->first_refusal.text);
}

/* The frequent ones come first. */
static const command proxy_commands[] = {
    {"lookup", do_lookup, COMMAND_QUERY},
    {"get", do_get, COMMAND_EVENT, .batched = true},
    {"module", do_module, COMMAND_EVENT},
    {"add", do_add, COMMAND_EVENT, .batched = true},
    {"del", do_del, COMMAND_EVENT, .batched = true},
    {"hit", do_hit, COMMAND_EVENT, .batched = true},
    {"hits", do_hits, COMMAND_EVENT},
    {"miss", do_miss, COMMAND_EVENT, .batched = true},
    {"add-until", do_add_until, COMMAND_EVENT, .batched = true},
    {"locate", do_locate, COMMAND_QUERY},
    {"outcome", do_outcome, COMMAND_EVENT},
    {"count", do_count, COMMAND_EVENT},
    {"resync-begin", do_resync_begin, COMMAND_EVENT},
    {"resync-end", do_resync_end, COMMAND_EVENT},
    {"sync", do_sync, COMMAND_QUERY},
    {0},
};

static const command *const tables[] = {proxy_commands,   lease_commands,   purge_commands,
                                        sibling_commands, savings_commands, drain_commands,
                                        why_commands,     admin_commands};

static const command *command_named(slice name)
{
    for (size_t i = 0; i < COUNT_OF(tables); i++)
        for (const command *cmd = tables[i]; cmd->name; cmd++)
            if (name.at[0] == cmd->name[0] && slice_is(name, cmd->name))
                return cmd;
    return NULL;
}

static bool attempt(session *s, const command *cmd, slice argument, bool whole, cd_error *err)
{
    if (!whole)
        return CD_FAIL(err, CD_TOO_LARGE, "the line is longer than the limit of %d KiB",
                       MAX_STREAM_LINE_BYTES >> 10);
    if ((cmd->type == COMMAND_ADMIN || cmd->type == COMMAND_EVENT) && !s->trusted)
        return CD_FAIL(err, CD_INVALID,
                       "only root, peerd's user or group, and socket-owner may use %s", cmd->name);
    if (!cmd->batched)
        batch_apply(&s->events, s->services.node);
    return cmd->run(s, argument, err);
}

static void put_error(cd_buf *out, cd_error *err)
{
    for (char *c = err->text; (c = strpbrk(c, "\r\n"));)
        *c = '?';
    cd_buf_printf(out, "error %s\n", err->text);
}

static void run_event(session *s, const command *cmd, slice argument, bool whole)
{
    cd_error err;
    if (attempt(s, cmd, argument, whole, &err))
        return;
    if (s->refused_events == 0)
        s->first_refusal = err;
    s->refused_events++;
}

static void run_query(session *s, const command *cmd, slice argument, bool whole)
{
    cd_error err;
    const size_t start = s->replies.len;
    cd_buf_puts(&s->replies, "ok");
    if (attempt(s, cmd, argument, whole, &err)) {
        cd_buf_puts(&s->replies, "\n");
        return;
    }
    s->replies.len = start;
    put_error(&s->replies, &err);
}

static void run_tagged(session *s, const command *cmd, slice argument, bool whole)
{
    cd_error err;
    if (!slice_to_uint(slice_word(&argument), 10, &s->id)) {
        cd_error_set(&err, CD_INVALID, "%s takes an ID of up to 19 digits, then a URL", cmd->name);
        put_error(&s->replies, &err);
    } else if (!attempt(s, cmd, slice_trim(argument), whole, &err)) {
        cd_buf_printf(&s->notices, "@%" PRIu64 " ", s->id);
        put_error(&s->notices, &err);
    }
}

void commands_run(session *s, slice line, bool whole)
{
    const slice name = slice_word(&line);
    if (name.len == 0)
        return;
    const command *cmd = command_named(name);
    if (!cmd) {
        cd_error err;
        cd_error_set(&err, CD_INVALID, "there is no command \"%.*s\"", SLICE_ARG(name));
        put_error(&s->replies, &err);
    } else if (cmd->type == COMMAND_EVENT || cmd->type == COMMAND_OPEN_EVENT) {
        run_event(s, cmd, slice_trim(line), whole);
    } else if (cmd->type == COMMAND_TAGGED) {
        run_tagged(s, cmd, slice_trim(line), whole);
    } else {
        run_query(s, cmd, slice_trim(line), whole);
    }
    session_release_notices(s);
}
