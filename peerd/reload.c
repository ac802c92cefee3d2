#include "peerd/config/guard.h"
#include "peerd/http/server.h"
#include "peerd/mesh/mesh.h"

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
static void adopt(node *n, config *fresh)
{
    const live_config old = n->config.live;
    n->config.live = fresh->live;
    fresh->live = old;
    const live_config *live = &n->config.live;

    cd_publisher_set_budget(n->publisher, live->budget_bytes, live->idle_bytes_per_s, NULL);
    mesh_reconfigure(n->mesh);
    if (!same_access(&old, live)) {
        /* Every stream proves itself anew. Each resumes where it was, so no copy is lost. */
        server_end_streams(n->server);
        mesh_reconnect(n->mesh);
    }

    const char *changed = first_difference(&fresh->fixed, &n->config.fixed);
    if (!changed)
        changed = first_difference(&n->config.fixed, &fresh->fixed);
    if (changed)
        log_say(LOG_LEVEL_WARNING, "%.*s has changed, but takes effect only at a restart",
                (int)strcspn(changed, "="), changed);
    log_say(LOG_LEVEL_INFO, "reloaded the settings");
}

bool node_reload(node *n, cd_error *err)
{
    config fresh;
    const bool ok = config_load(&fresh, n->argc, n->argv, &(bool){false}, err) &&
                    guard_prepare(&n->config, &fresh.live, err);
    if (ok) {
        adopt(n, &fresh);
    } else {
        n->counters.reloads_refused++;
        cd_error_prefix(err, "not reloaded, so the old settings stay");
        log_say(LOG_LEVEL_ERROR, "%s", err->text);
    }
    config_free(&fresh);
    return ok;
}
