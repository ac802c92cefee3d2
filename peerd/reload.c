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

/* The first setting of `a` that `b` does not have, or NULL. */
static const char *first_difference(const text_list *a, const text_list *b)
{
    for (size_t i = 0; i < a->count; i++)
        if (!has(b, a->items[i]))
            return a->items[i];
    return NULL;
}

static bool same_access(const live_config *a, const live_config *b)
{
    return a->secrets.count == b->secrets.count &&
           memcmp(a->secrets.at, b->secrets.at, sizeof a->secrets.at) == 0 &&
           networks_equal(&a->allow, &b->allow);
}

/* Leaves the old settings in `fresh`, to be freed with it. */
static void adopt(parts *p, config *fresh)
{
    const live_config old = p->config.live;
    p->config.live = fresh->live;
    fresh->live = old;
    const live_config *live = &p->config.live;

    cd_publisher_set_budget(p->node.publisher, live->budget_bytes, live->idle_bytes_per_s, NULL);
    cd_publisher_set_packet_overhead(p->node.publisher, (uint32_t)live->packet_overhead_bytes,
                                     NULL);
    mesh_reconfigure(p->mesh);
    if (!same_access(&old, live)) {
        /* Every stream authenticates again. Each resumes where it was, so no replica is lost. */
        server_end_streams(p->server);
        mesh_reconnect(p->mesh);
    }

    const char *changed = first_difference(&fresh->fixed, &p->config.fixed);
    if (!changed)
        changed = first_difference(&p->config.fixed, &fresh->fixed);
    if (changed)
        log_say(LOG_LEVEL_WARNING, "%.*s has changed, but takes effect only at a restart",
                (int)strcspn(changed, "="), changed);
    log_say(LOG_LEVEL_INFO, "reloaded the settings");
}

bool reload_settings(void *context, cd_error *err)
{
    parts *p = context;
    config fresh;
    bool ok = config_load(&fresh, p->argc, p->argv, &(bool){false}, err);
    if (ok)
        ok = config_validate(&p->config, &fresh.live, err);
    if (ok) {
        adopt(p, &fresh);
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
