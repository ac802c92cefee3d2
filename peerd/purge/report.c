/* Purges in the status, in doctor, and for `digestctl purge --all`. */
#include <inttypes.h>

#include "peerd/node/purges.h"
#include "peerd/purge/private.h"
#include "plugin/api/finding.h"

enum { STALLED_MS = 5000 };

static cd_relay_counters count(const purge_service *s)
{
    return s->node->relay ? cd_relay_count(s->node->relay) : (cd_relay_counters){0};
}

void purge_service_metrics(const void *context, cd_buf *out)
{
    const purge_service *s = context;
    const node *n = s->node;
    const cd_relay_counters c = count(s);
    const metric table[] = {
#include "peerd/purge/metrics.def"
    };
    cd_buf_put(out, table, sizeof table);
}

/* Why purges cannot reach the sibling now, or NULL. */
static const char *obstacle_to(const sibling *to, const channel_member *member)
{
    if (member)
        return member->features & CHANNEL_PURGE_SIBLINGS ? NULL : "it lacks purge-siblings";
    if (to->spec.foreign)
        return "it has no peerd";
    if (sibling_is_live(to))
        return "it has no channel to this node: it is an older peerd, or does not list this node";
    return "its peerd cannot be reached";
}

static json_t *describe_progress(const char *name, uint64_t confirmed, const char *obstacle)
{
    return json_pack("{ss sI ss?}", "name", name, "confirmed", (json_int_t)confirmed, "error",
                     obstacle);
}

json_t *purge_service_progress(const purge_service *s)
{
    const node *n = s->node;
    json_t *nodes = json_array();
    if (n->relay)
        json_array_append_new(
            nodes, describe_progress(n->config->name, cd_relay_confirmed(n->relay, 0), NULL));
    for (size_t i = 0; n->relay && mesh_sibling_at(n->mesh, i); i++) {
        const sibling *to = mesh_sibling_at(n->mesh, i);
        const channel_member *member = channel_member_for(s->channel, &to->spec);
        const uint64_t confirmed = member ? cd_relay_confirmed(n->relay, member->id) : 0;
        if (!to->is_self)
            json_array_append_new(
                nodes, describe_progress(to->spec.name, confirmed, obstacle_to(to, member)));
    }
    const uint64_t last = n->relay ? cd_relay_last(n->relay) : 0;
    return json_pack("{sI so}", "last", (json_int_t)last, "nodes", nodes);
}

static void diagnose_holds(const node *n, json_t *findings)
{
    if (node_has_missed_purges(n))
        plugin_finding(findings, "purges",
                       "empty the proxy's cache; to keep it from recurring, raise the siblings' "
                       "purge-log or set missed-purges = flush",
                       "this node missed purges, so its proxy may serve purged objects, and it "
                       "shares only copies that it has fetched since");
    if (cd_keyset_count(n->purged) > 0)
        plugin_finding(findings, "purges", NULL,
                       "%zu are held, which bars copies from before them; a sibling had a newer "
                       "copy for %" PRIu64 " of %" PRIu64 " misses on those",
                       cd_keyset_count(n->purged), n->counters.held_shared,
                       n->counters.held_misses);
}

static void diagnose_siblings(const purge_service *s, json_t *findings)
{
    for (size_t i = 0; mesh_sibling_at(s->node->mesh, i); i++) {
        const sibling *to = mesh_sibling_at(s->node->mesh, i);
        const char *obstacle = obstacle_to(to, channel_member_for(s->channel, &to->spec));
        if (obstacle && !to->is_self)
            plugin_warning(findings, "purges",
                           "run peerd there with purge-siblings, and with this node as a sibling",
                           "they do not reach %s: %s", to->spec.name, obstacle);
    }
}

void purge_service_diagnose(const purge_service *s, json_t *findings)
{
    diagnose_holds(s->node, findings);
    if (!s->node->relay)
        return;
    const cd_relay_counters c = count(s);
    const bool stalled = uv_now(s->node->loop) - s->progress_ms >= STALLED_MS;
    plugin_finding(findings, "purges",
                   stalled ? "start the proxy, and apply `digestctl config` to it again" : NULL,
                   "%" PRIu64 " sent and %" PRIu64 " received; %" PRIu64 " wait for the proxy",
                   c.logged, c.received, c.pending);
    if (c.refused > 0)
        plugin_warning(findings, "purges", "peerd's log names the cause; send those to each node",
                       "%" PRIu64 " were refused", c.refused);
    if (!s->node->config->state_dir)
        plugin_warning(findings, "purges", "set state-dir",
                       "a restart of peerd loses those that a sibling has yet to get");
    diagnose_siblings(s, findings);
}
