/* Purges in the status and in doctor. */
#include <inttypes.h>

#include "peerd/node/purges.h"
#include "peerd/purge/private.h"
#include "plugin/api/finding.h"

enum { STALLED_MS = 5000 };

static cd_relay_counters count(const purge_service *s)
{
    return cd_relay_count(s->node->relay);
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

static void diagnose_holds(const node *n, json_t *findings)
{
    if (node_has_missed_purges(n))
        plugin_finding(findings, "purges",
                       "empty the proxy's cache; to keep it from recurring, raise the siblings' "
                       "purge-log or set missed-purges = flush",
                       "this node missed purges, so its proxy may serve purged objects, and it "
                       "shares only copies that it has fetched since");
    if (cd_holds_moment(n->holds, &cd_not_applied_key) > 0 && n->cache.old_generation_until == 0)
        plugin_warning(findings, "purges", "empty the proxy's cache, or purge by URL",
                       "the proxy could not apply a purge by tag, by prefix or of everything, so "
                       "it may serve purged objects, and it shares only copies fetched since");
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
        const char *obstacle = purge_obstacle(to, channel_member_for(s->channel, &to->spec));
        if (obstacle && !to->is_self)
            plugin_warning(findings, "purges",
                           "run peerd there with purge-siblings, and with this node as a sibling",
                           "they do not reach %s: %s", sibling_name(to), obstacle);
    }
}

void purge_service_diagnose(const void *service, json_t *findings)
{
    const purge_service *s = service;
    diagnose_holds(s->node, findings);
    if (!s->node->config->purge_siblings)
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
    if (c.not_applied > 0)
        plugin_warning(findings, "purges", "see the proxy's own checks, and purge those again",
                       "the proxy did not apply %" PRIu64, c.not_applied);
    if (!s->node->config->state_dir)
        plugin_warning(findings, "purges", "set state-dir",
                       "a restart of peerd loses those that a sibling has yet to get");
    diagnose_siblings(s, findings);
}
