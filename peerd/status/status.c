#include "peerd/status/status.h"

#include <inttypes.h>
#include <math.h>

#include "digest/core/assert.h"
#include "digest/util/json.h"
#include "peerd/mesh/diagnose.h"
#include "peerd/mesh/summary.h"
#include "peerd/node/events.h"
#include "peerd/status/checks.h"
#include "plugin/client/greeting.h"

enum { TRACKING_PERIOD_MS = 1000 };

static double seconds_since(const uv_loop_t *loop, uint64_t then_ms)
{
    return (double)(uv_now(loop) - then_ms) / 1000;
}

static double per_request(const cd_tally *tally, double amount)
{
    return tally->requests > 0 ? amount / (double)tally->requests : 0;
}

static void read_node(const void *context, cd_buf *out)
{
    const status_sources *sources = context;
    const node *n = sources->node;
    const cd_publisher_status p = cd_publisher_describe(n->publisher);
    const channel *ch = mesh_channel(n->mesh);
    const metric table[] = {
#include "peerd/status/node_metrics.def"
    };
    cd_buf_put(out, table, sizeof table);
}

static void read_sibling(mesh *m, const sibling *s, cd_buf *out)
{
    const cd_replica_status r = s->follower->describe(s);
    const metric table[] = {
#include "peerd/status/sibling_metrics.def"
    };
    cd_buf_put(out, table, sizeof table);
}

/* The same table without values: its metrics are declared even while there is no sibling. */
#undef COUNTER
#undef GAUGE
#define COUNTER(name, value, help) {#name, help, true},
#define GAUGE(name, value, help) {#name, help, false},
static const metric sibling_metrics[] = {
#include "peerd/status/sibling_metrics.def"
};

void status_init(status_sources *s, const node *n, const feeds *f, const state_store *state)
{
    *s = (status_sources){n, f, state, .reasons_seen = json_object()};
    status_add_metrics(s, read_node, s);
}

void status_free(status_sources *s)
{
    text_list_free(&s->needs_restart);
    json_decref(s->reasons_seen);
}

void status_add_metrics(status_sources *s, metric_reader *read, const void *context)
{
    CD_ASSERT(s->metric_sources < MAX_METRIC_SOURCES);
    s->metrics[s->metric_sources].read = read;
    s->metrics[s->metric_sources].context = context;
    s->metric_sources++;
}

static cd_buf read_sources(const status_sources *s)
{
    cd_buf metrics = {0};
    for (size_t i = 0; i < s->metric_sources; i++)
        s->metrics[i].read(s->metrics[i].context, &metrics);
    return metrics;
}

/* NULL past the last. */
static const metric *metric_at(const cd_buf *metrics, size_t i)
{
    const metric *all = (const void *)metrics->data;
    return i < metrics->len / sizeof *all ? &all[i] : NULL;
}

/* Frees the metrics. */
static void set_fields(json_t *object, cd_buf *metrics)
{
    for (size_t i = 0; metric_at(metrics, i); i++) {
        const metric *m = metric_at(metrics, i);
        if (m->value == floor(m->value) && m->value < 0x1p62)
            json_object_set_new(object, m->name, json_integer((json_int_t)m->value));
        else
            json_object_set_new(object, m->name, json_real(m->value));
    }
    cd_buf_free(metrics);
}

json_t *status_epoch(uint64_t epoch)
{
    return epoch != 0 ? json_sprintf("%016" PRIx64, epoch) : json_null();
}

static json_t *sibling_json(mesh *m, const sibling *s)
{
    const bool failing = s->last_error.code != CD_OK;
    json_t *object =
        json_pack("{ss ss ss ss ss? so}", "name", sibling_name(s), "url", s->spec.url, "proxy",
                  endpoint_text(&s->spec.proxy).text, "state", sibling_state(s), "strategy",
                  s->follower->describe(s).strategy, "error",
                  failing ? json_text(slice_of(s->last_error.text)) : json_null());
    json_object_set_new(object, "fix", json_pack("s?", failing ? s->fix : NULL));
    json_object_update_new(object, profile_to_json(&s->profile));
    json_object_set_new(object, "peer_name", json_string(s->spec.name));
    json_object_set_new(object, "discovered", json_boolean(s->spec.discovered));
    json_object_set_new(object, "epoch",
                        status_epoch(sibling_wants_digest(s) ? s->follower->describe(s).stamp.epoch
                                                             : sibling_id(s)));
    cd_buf metrics = {0};
    read_sibling(m, s, &metrics);
    set_fields(object, &metrics);
    return object;
}

static json_t *tracked_feeds(const status_sources *s)
{
    json_t *plugins = feeds_status(s->feeds);
    const char *name;
    json_t *status;
    json_object_foreach (plugins, name, status)
        reasons_track(name, status, s->reasons_seen);
    return plugins;
}

void status_tick(status_sources *s)
{
    history_tick(&s->history, s->node);
    if (uv_now(s->node->loop) < s->tracking_due_ms)
        return;
    s->tracking_due_ms = uv_now(s->node->loop) + TRACKING_PERIOD_MS;
    json_decref(tracked_feeds(s));
}

/* Those that are worth comparing between nodes, as text. */
static json_t *settings_json(const node *n)
{
    static const char *const on_empty[] = {
        [ON_EMPTY_UNSET] = "", [ON_EMPTY_WARM] = "warm", [ON_EMPTY_FLUSH] = "flush"};
    const config *c = n->config;
    json_t *settings =
        json_pack("{ss so ss ss ss ss ss so so so so}", "strategy", c->strategy, "collapse",
                  json_sprintf("%g", c->collapse_s), "keep",
                  c->keep == CD_KEEP_UNSET ? "" : cd_keep_rule_name(c->keep), "purge-siblings",
                  c->purge_siblings ? "yes" : "no", "on-empty", on_empty[c->on_empty], "tag-header",
                  c->tag_header, "zone", c->zone, "generation", json_text(slice_of(c->generation)),
                  "zone-cost", json_sprintf("%g", c->live.zone_cost), "budget",
                  json_sprintf("%g", c->live.budget_bytes), "miss-penalty",
                  json_sprintf("%g", c->miss_penalty));
    const peerd_proxy kind = mesh_own_profile(n->mesh)->proxy;
    if (kind != PEERD_UNKNOWN_PROXY)
        json_object_set_new(settings, "proxy", json_string(proxy_name(kind)));
    return settings;
}

json_t *status_json(const status_sources *s)
{
    const node *n = s->node;
    json_t *object =
        json_pack("{ss ss ss ss ss?}", "name", n->config->name, "version", PACKAGE_VERSION,
                  "listen", endpoint_text(&n->config->listen).text, "strategy", n->config->strategy,
                  "state_error", state_error(s->state));
    json_object_update_new(object, profile_to_json(mesh_own_profile(n->mesh)));
    cd_buf metrics = read_sources(s);
    set_fields(object, &metrics);
    json_object_set_new(object, "totals", node_savings(n));
    json_object_set_new(object, "savings", summary_savings(object));
    json_object_set_new(object, "epoch",
                        status_epoch(cd_publisher_describe(n->publisher).stamp.epoch));

    json_t *keys = json_array();
    for (size_t i = 0; i < s->needs_restart.count; i++)
        json_array_append_new(keys, json_string(s->needs_restart.items[i]));
    json_object_set_new(object, "needs_restart", keys);

    json_t *siblings = json_array();
    for (size_t i = 0; mesh_sibling_at(n->mesh, i); i++)
        json_array_append_new(siblings, sibling_json(n->mesh, mesh_sibling_at(n->mesh, i)));
    json_object_set_new(object, "siblings", siblings);

    json_object_set_new(object, "feeds", tracked_feeds(s));
    json_object_set_new(object, "settings", settings_json(n));
    return object;
}

json_t *status_diagnose(const status_sources *s)
{
    json_t *findings = json_array();
    feeds_diagnose(s->feeds, findings);
    mesh_diagnose(s->node->mesh, s->node->config, findings);
    if (s->diagnose)
        s->diagnose(s->diagnose_context, findings);
    return findings;
}

json_t *status_with_faults(const status_sources *s)
{
    json_t *status = status_json(s);
    json_t *findings = status_diagnose(s);
    checks_of_node(status, findings);
    json_t *faults = json_array();
    size_t i;
    json_t *finding;
    json_array_foreach (findings, i, finding)
        if (json_is_false(json_object_get(finding, "ok")))
            json_array_append(faults, finding);
    json_decref(findings);
    json_object_set_new(status, "faults", faults);
    return status;
}

typedef struct exported_metric {
    char name[96];
    double scale;
} exported_metric;

/* Writes the HELP and TYPE lines. Prometheus wants base units, so bits become bytes. */
static exported_metric declare(cd_buf *out, const char *prefix, const metric *m)
{
    const char *bits = strstr(m->name, "_bits");
    exported_metric e = {.scale = bits ? 0.125 : 1};
    snprintf(e.name, sizeof e.name, "%s%.*s%s%s", prefix,
             (int)(bits ? (size_t)(bits - m->name) : strlen(m->name)), m->name,
             bits ? "_bytes" : "", m->is_counter ? "_total" : "");
    cd_buf_printf(out, "# HELP %s %s\n# TYPE %s %s\n", e.name, m->help, e.name,
                  m->is_counter ? "counter" : "gauge");
    return e;
}

static void write_siblings(mesh *m, cd_buf *out)
{
    cd_buf values = {0}; /* the whole table, once for each sibling */
    for (size_t i = 0; mesh_sibling_at(m, i); i++)
        read_sibling(m, mesh_sibling_at(m, i), &values);
    out->failed |= values.failed;
    for (size_t row = 0; row < COUNT_OF(sibling_metrics) && !values.failed; row++) {
        const exported_metric e = declare(out, "peerd_sibling_", &sibling_metrics[row]);
        for (size_t i = 0; mesh_sibling_at(m, i); i++)
            cd_buf_printf(out, "%s{sibling=\"%s\"} %.15g\n", e.name,
                          sibling_name(mesh_sibling_at(m, i)),
                          e.scale * metric_at(&values, i * COUNT_OF(sibling_metrics) + row)->value);
    }
    cd_buf_free(&values);
}

static void write_reasons(json_t *plugins, const metric *m, cd_buf *out)
{
    const exported_metric e = declare(out, "peerd_", m);
    const char *plugin_name;
    const json_t *status;
    json_object_foreach (plugins, plugin_name, status) {
        json_t *reasons = json_object_get(json_object_get(status, m->name), "reasons");
        const char *name;
        const json_t *reason;
        json_object_foreach (reasons, name, reason)
            cd_buf_printf(out, "%s{proxy=\"%s\",reason=\"%s\"} %.15g\n", e.name, plugin_name, name,
                          json_number_value(json_object_get(reason, "count")));
    }
}

static void write_unshared(const feeds *f, cd_buf *out)
{
    const metric table[] = {
        {reasons_key(NOT_ADVERTISED), "Cached objects that the digest leaves out", true},
        {reasons_key(NOT_FETCHED), "Objects that did not come from the selected sibling", true},
    };
    json_t *plugins = feeds_status(f);
    for (size_t i = 0; i < COUNT_OF(table); i++)
        write_reasons(plugins, &table[i], out);
    json_decref(plugins);
}

void status_write_metrics(const status_sources *s, cd_buf *out)
{
    cd_buf metrics = read_sources(s);
    out->failed |= metrics.failed;
    for (size_t i = 0; metric_at(&metrics, i); i++) {
        const exported_metric e = declare(out, "peerd_", metric_at(&metrics, i));
        cd_buf_printf(out, "%s %.15g\n", e.name, e.scale * metric_at(&metrics, i)->value);
    }
    cd_buf_free(&metrics);
    write_siblings(s->node->mesh, out);
    write_unshared(s->feeds, out);
}
