/* Reading the settings again, on SIGHUP or `digestctl reload`. */
#include "peerd/config/validate.h"
#include "peerd/parts.h"

static bool has(const text_list *list, const char *text)
{
    for (size_t i = 0; i < list->count; i++)
        if (strcmp(list->items[i], text) == 0)
            return true;
    return false;
}

/* Adds the key of each "key=value" of `a` that `b` does not have. */
static void add_differences(text_list *keys, const text_list *a, const text_list *b)
{
    for (size_t i = 0; i < a->count; i++) {
        char key[MAX_NAME_LEN + 1];
        snprintf(key, sizeof key, "%.*s", (int)strcspn(a->items[i], "="), a->items[i]);
        if (!has(b, a->items[i]) && !has(keys, key))
            text_list_add(keys, key, strlen(key));
    }
}

static void note_fixed_changes(parts *p, const config *fresh)
{
    text_list *keys = &p->status.needs_restart;
    text_list_free(keys);
    add_differences(keys, &fresh->fixed, &p->config.fixed);
    add_differences(keys, &p->config.fixed, &fresh->fixed);
    for (size_t i = 0; i < keys->count; i++)
        log_say(LOG_LEVEL_WARNING, "%s has changed, but takes effect only at a restart",
                keys->items[i]);
}

static bool same_access(const live_config *a, const live_config *b)
{
    return a->secrets.count == b->secrets.count &&
           memcmp(a->secrets.at, b->secrets.at, sizeof a->secrets.at) == 0 &&
           networks_equal(&a->allow, &b->allow) &&
           networks_equal(&a->allow_proxied, &b->allow_proxied);
}

/* Leaves the old settings in `fresh`, to be freed with it. */
static void adopt(parts *p, config *fresh, bool new_certificates)
{
    const live_config old = p->config.live;
    p->config.live = fresh->live;
    fresh->live = old;
    const live_config *live = &p->config.live;

    cd_publisher_set_budget(p->node.publisher, live->budget_bytes, live->idle_bytes_per_s, NULL);
    cd_publisher_set_packet_overhead(p->node.publisher, (uint32_t)live->packet_overhead_bytes,
                                     NULL);
    mesh_reconfigure(p->mesh);
    if (new_certificates || !same_access(&old, live)) {
        /* Every stream authenticates again. Each resumes where it was, so no replica is lost. */
        server_end_streams(p->server);
        mesh_reconnect(p->mesh);
    }

    note_fixed_changes(p, fresh);
    log_say(LOG_LEVEL_INFO, "reloaded the settings%s", new_certificates ? " and certificates" : "");
}

bool reload_settings(void *context, cd_error *err)
{
    parts *p = context;
    config fresh;
    bool ok = config_load(&fresh, p->argc, p->argv, &(bool){false}, err);
    if (ok)
        ok = config_validate(&p->config, &fresh.live, err);
    bool new_certificates = false;
    if (ok)
        ok = server_reload_tls(p->server, &new_certificates, err);
    if (ok) {
        adopt(p, &fresh, new_certificates);
    } else {
        p->reloads_refused++;
        cd_error_prefix(err, "not reloaded, so the old settings stay");
        log_say(LOG_LEVEL_ERROR, "%s", err->text);
    }
    config_free(&fresh);
    return ok;
}

void reload_metrics(const void *context, cd_buf *out)
{
    const parts *p = context;
    const metric table[] = {
        COUNTER(reloads_refused, p->reloads_refused, "Reloads that found the settings bad")};
    cd_buf_put(out, table, sizeof table);
}
