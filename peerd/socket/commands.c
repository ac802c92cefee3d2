#include "peerd/socket/commands.h"

#include <inttypes.h>

#include "digest/util/splitter.h"
#include "peerd/node/events.h"
#include "peerd/socket/admin.h"

static bool take_key(const session *s, slice url, cd_key *key, cd_error *err)
{
    if (url.len == 0)
        return CD_FAIL(err, CD_INVALID, "the URL is missing");
    if (slice_starts(url, "key:") && cd_key_from_hex(url.at + 4, url.len - 4, key))
        return true;
    *key = cd_key_of_url(s->node->hasher, url.at, url.len);
    return true;
}

static bool put_event(session *s, slice url, batch_event event, cd_error *err)
{
    cd_key key;
    if (!take_key(s, url, &key, err))
        return false;
    batch_put(&s->events, s->node, &key, event);
    return true;
}

static bool add_until(session *s, slice url, uint32_t expires, cd_error *err)
{
    return put_event(s, url, (batch_event){BATCH_ADD, .expires = expires}, err);
}

static bool do_add(session *s, slice url, cd_error *err)
{
    return add_until(s, url, CD_NEVER, err);
}

static bool do_add_until(session *s, slice rest, cd_error *err)
{
    uint64_t expires;
    if (!slice_to_uint(slice_word(&rest), 10, &expires))
        return CD_FAIL(err, CD_INVALID, "add-until takes a Unix time, then a URL");
    return add_until(s, slice_trim(rest), expires < CD_NEVER ? (uint32_t)expires : CD_NEVER, err);
}

static bool do_del(session *s, slice url, cd_error *err)
{
    return put_event(s, url, (batch_event){BATCH_REMOVE}, err);
}

static bool do_purge(session *s, slice url, cd_error *err)
{
    cd_key key;
    if (!take_key(s, url, &key, err))
        return false;
    node_purge(s->node, &key);
    return true;
}

static bool request(session *s, slice url, cd_outcome outcome, cd_error *err)
{
    return put_event(s, url, (batch_event){BATCH_REQUEST, .outcome = outcome}, err);
}

static bool do_get(session *s, slice url, cd_error *err)
{
    return request(s, url, CD_HIT_IF_HELD, err);
}

static bool do_hit(session *s, slice url, cd_error *err)
{
    return request(s, url, CD_HIT, err);
}

static bool do_miss(session *s, slice url, cd_error *err)
{
    return request(s, url, CD_MISS, err);
}

static bool do_resync_begin(session *s, slice ignored, cd_error *err)
{
    (void)ignored, (void)err;
    node_begin_resync(s->node);
    s->node->resync.client = s;
    return true;
}

static bool do_resync_end(session *s, slice ignored, cd_error *err)
{
    (void)ignored;
    if (s->node->resync.client != s)
        return CD_FAIL(err, CD_INVALID,
                       "resync-end needs a resync-begin that no other has followed");
    s->node->resync.client = NULL;
    node_end_resync(s->node);
    return true;
}

void commands_end(session *s)
{
    if (s->node->resync.client == s)
        node_abandon_resync(s->node);
}

static bool do_outcome(session *s, slice rest, cd_error *err)
{
    const slice name = slice_word(&rest);
    const slice result = slice_trim(rest);
    if (!slice_is(result, "hit") && !slice_is(result, "miss"))
        return CD_FAIL(err, CD_INVALID, "outcome takes a sibling's name, then hit or miss");
    node_outcome(s->node, name, slice_is(result, "hit"));
    return true;
}

static bool lookup(session *s, slice url, bool with_addresses, cd_error *err)
{
    cd_key key;
    if (!take_key(s, url, &key, err))
        return false;
    const sibling_spec *found[MAX_SIBLINGS];
    const size_t count = node_lookup(s->node, &key, found);
    for (size_t i = 0; i < count; i++) {
        cd_buf_puts(&s->replies, i == 0 ? " " : ",");
        cd_buf_puts(&s->replies, found[i]->name);
        if (with_addresses)
            cd_buf_printf(&s->replies, "=%s", endpoint_text(&found[i]->proxy).text);
    }
    if (count == 0)
        cd_buf_puts(&s->replies, " -");
    return true;
}

static bool do_lookup(session *s, slice url, cd_error *err)
{
    return lookup(s, url, false, err);
}

static bool do_locate(session *s, slice url, cd_error *err)
{
    return lookup(s, url, true, err);
}

static bool do_sync(session *s, slice ignored, cd_error *err)
{
    (void)ignored;
    const uint64_t refused = s->refused_events;
    s->refused_events = 0;
    node_publish(s->node);
    return refused == 0 || CD_FAIL(err, CD_INVALID, "refused %" PRIu64 " event%s; the first: %s",
                                   refused, refused == 1 ? "" : "s", s->first_refusal.text);
}

typedef enum command_type {
    QUESTION, /* from anyone */
    ORDER,    /* from trusted clients only */
    EVENT,    /* likewise, and it gets no reply */
} command_type;

typedef struct command {
    const char *name;
    command_handler *run;
    command_type type;
    bool batched; /* it does nothing but put_event() */
} command;

/* The frequent ones come first. */
static const command commands[] = {
    {"lookup", do_lookup, QUESTION},
    {"get", do_get, EVENT, .batched = true},
    {"add", do_add, EVENT, .batched = true},
    {"del", do_del, EVENT, .batched = true},
    {"hit", do_hit, EVENT, .batched = true},
    {"miss", do_miss, EVENT, .batched = true},
    {"add-until", do_add_until, EVENT, .batched = true},
    {"locate", do_locate, QUESTION},
    {"outcome", do_outcome, EVENT},
    {"purge", do_purge, EVENT},
    {"resync-begin", do_resync_begin, EVENT},
    {"resync-end", do_resync_end, EVENT},
    {"sync", do_sync, QUESTION},
    {"status", admin_status, QUESTION},
    {"config", admin_config, QUESTION},
    {"diagnose", admin_diagnose, QUESTION},
    {"reload", admin_reload, ORDER},
    {"resync", admin_resync, ORDER},
    {"pause", admin_pause, ORDER},
    {"resume", admin_resume, ORDER},
};

static const command *command_named(slice name)
{
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        if (name.at[0] == commands[i].name[0] && slice_is(name, commands[i].name))
            return &commands[i];
    return NULL;
}

static bool attempt(session *s, const command *cmd, slice argument, bool whole, cd_error *err)
{
    if (!whole)
        return CD_FAIL(err, CD_TOO_LARGE, "the line is longer than the limit of %d KiB",
                       MAX_STREAM_LINE_BYTES >> 10);
    if (cmd->type != QUESTION && !s->trusted)
        return CD_FAIL(err, CD_INVALID,
                       "only root, peerd's user or group, and socket-owner may use %s", cmd->name);
    if (!cmd->batched)
        batch_apply(&s->events, s->node);
    return cmd->run(s, argument, err);
}

void commands_run(session *s, slice line, bool whole)
{
    const slice name = slice_word(&line);
    if (name.len == 0)
        return;
    cd_error err;
    const command *cmd = command_named(name);
    if (cmd && cmd->type == EVENT) {
        if (!attempt(s, cmd, slice_trim(line), whole, &err) && s->refused_events++ == 0)
            s->first_refusal = err;
        return;
    }
    const size_t start = s->replies.len;
    cd_buf_puts(&s->replies, "ok");
    if (!(cmd ? attempt(s, cmd, slice_trim(line), whole, &err)
              : CD_FAIL(&err, CD_INVALID, "there is no command \"%.*s\"", SLICE_ARG(name)))) {
        s->replies.len = start;
        for (char *c = err.text; (c = strpbrk(c, "\r\n"));)
            *c = '?';
        cd_buf_printf(&s->replies, "error %s", err.text);
    }
    cd_buf_puts(&s->replies, "\n");
}
