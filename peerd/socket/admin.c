#include "peerd/socket/admin.h"

#include <stdlib.h>

#include "digest/util/json.h"
#include "peerd/mesh/mesh.h"
#include "peerd/status/status.h"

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

bool admin_status(session *s, slice ignored, cd_error *err)
{
    (void)ignored;
    return reply_json(s, status_json(s->node), err);
}

bool admin_config(session *s, slice proxy, cd_error *err)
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

bool admin_diagnose(session *s, slice ignored, cd_error *err)
{
    (void)ignored;
    json_t *findings = json_array();
    for (size_t i = 0; plugin_at(i); i++)
        if (s->node->feeds[i] && plugin_at(i)->diagnose)
            plugin_at(i)->diagnose(s->node->feeds[i], findings);
    return reply_json(s, findings, err);
}

bool admin_reload(session *s, slice ignored, cd_error *err)
{
    (void)ignored;
    return node_reload(s->node, err);
}

static sibling *find(const session *s, slice name, const char *action, cd_error *err)
{
    sibling *found = mesh_sibling_named(s->node->mesh, name);
    if (found)
        log_say(LOG_LEVEL_INFO, "sibling %s: %s by an operator", found->spec.name, action);
    else
        cd_error_set(err, CD_INVALID,
                     "there is no sibling \"%.*s\"; `digestctl siblings` lists them",
                     SLICE_ARG(name));
    return found;
}

bool admin_resync(session *s, slice name, cd_error *err)
{
    sibling *found = find(s, name, "resynced", err);
    if (found)
        sibling_resync(found);
    return found != NULL;
}

bool admin_pause(session *s, slice name, cd_error *err)
{
    sibling *found = find(s, name, "paused", err);
    if (found)
        sibling_pause(found, true);
    return found != NULL;
}

bool admin_resume(session *s, slice name, cd_error *err)
{
    sibling *found = find(s, name, "resumed", err);
    if (found)
        sibling_pause(found, false);
    return found != NULL;
}
