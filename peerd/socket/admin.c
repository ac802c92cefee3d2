#include "peerd/socket/admin.h"

#include <stdlib.h>

#include "digest/util/json.h"

static bool do_status(session *s, slice ignored, cd_error *err)
{
    (void)ignored;
    return session_reply_json(s, status_json(s->services.status), err);
}

/* A proxy's configuration is written on a thread, since that resolves names and reads files. */
typedef struct config_job {
    uv_work_t work;
    session *session; /* NULL once the client has gone */
    const plugin *plugin;
    const void *settings; /* fixed while peerd runs */
    site where;
    bool ok;
    cd_buf text;
    cd_error err;
    sibling_spec siblings[]; /* a copy, since a reload may replace the daemon's */
} config_job;

static void write_config(uv_work_t *work)
{
    config_job *job = work->data;
    job->ok = job->plugin->write_config(&job->where, job->settings, &job->text, &job->err);
    if (job->ok && job->text.failed)
        job->ok = CD_FAIL_MEMORY(&job->err);
}

static void free_config_job(config_job *job)
{
    cd_buf_free(&job->text);
    free(job);
}

static void on_config_written(uv_work_t *work, int status)
{
    (void)status;
    config_job *job = work->data;
    if (job->session)
        job->session->resume(job->session, slice_of("config"));
    free_config_job(job);
}

static config_job *new_config_job(session *s, slice proxy, cd_error *err)
{
    size_t i = 0;
    while (plugin_at(i) && !slice_is(proxy, plugin_at(i)->name))
        i++;
    if (!plugin_at(i) || !plugin_at(i)->write_config) {
        cd_error_set(err, CD_INVALID, "there is no set-up for a proxy called \"%.*s\"",
                     SLICE_ARG(proxy));
        return NULL;
    }
    const plugin_host *host = &s->services.feeds->host;
    const size_t count = host->site->sibling_count;
    config_job *job = calloc(1, sizeof *job + count * sizeof *job->siblings);
    if (!job) {
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
        return NULL;
    }
    job->work.data = job;
    job->session = s;
    job->plugin = plugin_at(i);
    job->settings = s->services.node->config->plugin_settings[i];
    job->where = *host->site;
    job->where.siblings = job->siblings;
    for (size_t k = 0; k < count; k++)
        job->siblings[k] = host->site->siblings[k];
    return job;
}

static bool reply_config(session *s, const config_job *job, cd_error *err)
{
    if (!job->ok) {
        *err = job->err;
        return false;
    }
    const slice text = {(const char *)job->text.data, job->text.len};
    for (size_t i = 0; i < job->where.credential_count && !s->trusted; i++) {
        const proxy_credential *c = &job->where.credentials[i];
        if (slice_has(text, c->token) || slice_has(text, c->local))
            return CD_FAIL(err, CD_INVALID,
                           "this configuration holds a credential, so only root, peerd's user or "
                           "group, and socket-owner may read it");
    }
    return session_reply_json(s, json_text(text), err);
}

/* It runs twice: to start the job, and to reply with its result. */
static bool do_config(session *s, slice proxy, cd_error *err)
{
    config_job *job = s->job;
    s->job = NULL;
    if (job)
        return reply_config(s, job, err);
    job = new_config_job(s, proxy, err);
    if (!job)
        return false;
    if (s->resume) {
        s->job = job;
        uv_queue_work(s->services.node->loop, &job->work, write_config, on_config_written);
        return true;
    }
    write_config(&job->work);
    const bool ok = reply_config(s, job, err);
    free_config_job(job);
    return ok;
}

void admin_abandon_job(session *s)
{
    if (s->job)
        s->job->session = NULL;
    s->job = NULL;
}

static bool do_diagnose(session *s, slice ignored, cd_error *err)
{
    (void)ignored;
    return session_reply_json(s, status_diagnose(s->services.status), err);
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
    log_say(LOG_LEVEL_INFO, "sibling %s: %s by an operator", sibling_name(found), done);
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
