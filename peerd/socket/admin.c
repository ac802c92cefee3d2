#include "peerd/socket/admin.h"

#include "digest/util/json.h"

static bool do_status(session *s, slice ignored, cd_error *err)
{
    (void)ignored;
    return session_reply_json(s, status_json(s->services.status), err);
}

static bool do_config(session *s, slice proxy, cd_error *err)
{
    size_t i = 0;
    while (plugin_at(i) && !slice_is(proxy, plugin_at(i)->name))
        i++;
    if (!plugin_at(i) || !plugin_at(i)->write_config)
        return CD_FAIL(err, CD_INVALID, "there is no set-up for a proxy called \"%.*s\"",
                       SLICE_ARG(proxy));
    cd_buf text = {0};
    const void *settings = s->services.node->config->plugin_settings[i];
    bool ok = plugin_at(i)->write_config(s->services.feeds->host.site, settings, &text, err);
    if (ok && text.failed)
        ok = CD_FAIL_MEMORY(err);
    if (ok)
        ok = session_reply_json(s, json_text((slice){(const char *)text.data, text.len}), err);
    cd_buf_free(&text);
    return ok;
}

static bool do_diagnose(session *s, slice ignored, cd_error *err)
{
    (void)ignored;
    json_t *findings = json_array();
    for (size_t i = 0; plugin_at(i); i++)
        if (s->services.feeds->states[i] && plugin_at(i)->diagnose)
            plugin_at(i)->diagnose(s->services.feeds->states[i], findings);
    purge_service_diagnose(s->services.purges, findings);
    return session_reply_json(s, findings, err);
}

static bool do_reload(session *s, slice ignored, cd_error *err)
{
    (void)ignored;
    return s->services.reload(s->services.reload_context, err);
}

static bool act_on_sibling(const session *s, slice name, void (*act)(sibling *), const char *done,
                           cd_error *err)
{
    sibling *found = mesh_sibling_named(s->services.node->mesh, name);
    if (!found)
        return CD_FAIL(err, CD_INVALID,
                       "there is no sibling \"%.*s\"; `digestctl siblings` lists them",
                       SLICE_ARG(name));
    log_say(LOG_LEVEL_INFO, "sibling %s: %s by an operator", found->spec.name, done);
    act(found);
    return true;
}

static bool do_resync(session *s, slice name, cd_error *err)
{
    return act_on_sibling(s, name, sibling_resync, "resynced", err);
}

static bool do_pause(session *s, slice name, cd_error *err)
{
    return act_on_sibling(s, name, sibling_pause, "paused", err);
}

static bool do_resume(session *s, slice name, cd_error *err)
{
    return act_on_sibling(s, name, sibling_resume, "resumed", err);
}

const command admin_commands[] = {
    {"status", do_status, COMMAND_QUERY},     {"config", do_config, COMMAND_QUERY},
    {"diagnose", do_diagnose, COMMAND_QUERY}, {"reload", do_reload, COMMAND_ADMIN},
    {"resync", do_resync, COMMAND_ADMIN},     {"pause", do_pause, COMMAND_ADMIN},
    {"resume", do_resume, COMMAND_ADMIN},     {0},
};
