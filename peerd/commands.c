#include "peerd/commands.h"

#include <inttypes.h>
#include <stdlib.h>

#include "digest/util/json.h"
#include "digest/util/splitter.h"
#include "peerd/mesh.h"
#include "peerd/status.h"

/* A question appends what follows "ok" in its reply. An event appends nothing. */
typedef bool command_handler(session *s, slice argument, cd_error *err);

static bool take_key(const session *s, slice url, cd_key *key, cd_error *err)
{
    if (url.len == 0)
        return CD_FAIL(err, CD_INVALID, "the URL is missing");
    *key = cd_key_of_url(s->node->hasher, url.at, url.len);
    return true;
}

static bool add_until(session *s, slice url, uint32_t expires, cd_error *err)
{
    cd_key key;
    if (!take_key(s, url, &key, err))
        return false;
    node_add(s->node, &key, expires);
    return true;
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
    cd_key key;
    if (!take_key(s, url, &key, err))
        return false;
    node_remove(s->node, &key, CD_EVICTED);
    return true;
}

static bool do_get(session *s, slice url, cd_error *err)
{
    cd_key key;
    if (!take_key(s, url, &key, err))
        return false;
    node_request(s->node, &key, CD_HIT_IF_HELD);
    return true;
}

static bool do_outcome(session *s, slice rest, cd_error *err)
{
    const slice name = slice_word(&rest);
    const slice result = slice_trim(rest);
    if (!slice_is(result, "hit") && !slice_is(result, "miss"))
        return CD_FAIL(err, CD_INVALID, "outcome takes a sibling's name, then hit or miss");
    mesh_note_outcome(s->node->mesh, name, slice_is(result, "hit"));
    return true;
}

static bool do_lookup(session *s, slice url, cd_error *err)
{
    cd_key key;
    if (!take_key(s, url, &key, err))
        return false;
    const sibling_spec *found[MAX_SIBLINGS];
    const size_t count = node_lookup(s->node, &key, found);
    for (size_t i = 0; i < count; i++) {
        cd_buf_puts(&s->replies, i == 0 ? " " : ",");
        cd_buf_puts(&s->replies, found[i]->name);
    }
    if (count == 0)
        cd_buf_puts(&s->replies, " -");
    return true;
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

/* Takes the value. */
static bool reply_json(session *s, json_t *value, cd_error *err)
{
    char *text = json_dumps(value, JSON_COMPACT | JSON_ENCODE_ANY | JSON_REAL_PRECISION(12));
    json_decref(value);
    if (!text)
        return CD_FAIL_MEMORY(err);
    cd_buf_printf(&s->replies, " %s", text);
    free(text);
    return true;
}

static bool do_status(session *s, slice ignored, cd_error *err)
{
    (void)ignored;
    return reply_json(s, status_json(s->node), err);
}

static bool do_config(session *s, slice proxy, cd_error *err)
{
    size_t i = 0;
    while (plugin_at(i) && !slice_is(proxy, plugin_at(i)->name))
        i++;
    if (!plugin_at(i))
        return CD_FAIL(err, CD_INVALID, "there is no set-up for a proxy called \"%.*s\"",
                       SLICE_ARG(proxy));
    cd_buf text = {0};
    const node *n = s->node;
    const bool ok =
        plugin_at(i)->write_config(&n->site, n->config.plugin_settings[i], &text, err) &&
        (!text.failed || CD_FAIL_MEMORY(err)) &&
        reply_json(s, json_text((slice){(const char *)text.data, text.len}), err);
    cd_buf_free(&text);
    return ok;
}

typedef enum command_type {
    EVENT,    /* trusted clients only, and no reply */
    QUESTION, /* anyone */
} command_type;

typedef struct command {
    const char *name;
    command_type type;
    command_handler *run;
} command;

static const command commands[] = {
    {"lookup", QUESTION, do_lookup},
    {"get", EVENT, do_get},
    {"add", EVENT, do_add},
    {"del", EVENT, do_del},
    {"add-until", EVENT, do_add_until},
    {"outcome", EVENT, do_outcome},
    {"sync", QUESTION, do_sync},
    {"status", QUESTION, do_status},
    {"config", QUESTION, do_config},
};

static const command *command_named(slice name)
{
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        if (slice_is(name, commands[i].name))
            return &commands[i];
    return NULL;
}

static bool attempt(session *s, const command *cmd, slice argument, bool whole, cd_error *err)
{
    if (!whole)
        return CD_FAIL(err, CD_TOO_LARGE, "the line is longer than the limit of %d KiB",
                       MAX_STREAM_LINE_BYTES >> 10);
    if (cmd->type != QUESTION && !s->trusted)
        return CD_FAIL(err, CD_INVALID, "only root, and peerd's own user or group, may use %s",
                       cmd->name);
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
