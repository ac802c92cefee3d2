#include "peerd/status/status.h"

#include <math.h>

#include "digest/util/json.h"
#include "peerd/mesh/mesh.h"
#include "peerd/state/state.h"

typedef struct figure {
    const char *name;
    const char *help;
    bool is_counter;
} figure;

#define COUNTER(name, value, help) {#name, help, true},
#define GAUGE(name, value, help) {#name, help, false},
static const figure node_figures[] = {
#include "peerd/status/node_metrics.def"
};
static const figure sibling_figures[] = {
#include "peerd/status/sibling_metrics.def"
};
#undef COUNTER
#undef GAUGE

typedef struct node_values {
    double of[COUNT_OF(node_figures)];
} node_values;

typedef struct sibling_values {
    double of[COUNT_OF(sibling_figures)];
} sibling_values;

static double seconds_since(const node *n, uint64_t then_ms)
{
    return (double)(uv_now(&n->loop) - then_ms) / 1000;
}

static double per_request(const cd_tally *tally, double amount)
{
    return tally->requests > 0 ? amount / (double)tally->requests : 0;
}

#define COUNTER(name, value, help) (double)+(value),
#define GAUGE COUNTER

static node_values read_node(const node *n)
{
    const cd_publisher_status p = cd_publisher_describe(n->publisher);
    return (node_values){{
#include "peerd/status/node_metrics.def"
    }};
}

static sibling_values read_sibling(const sibling *s)
{
    const cd_replica_status r = s->follower->describe(s);
    return (sibling_values){{
#include "peerd/status/sibling_metrics.def"
    }};
}

static void set_figures(json_t *object, const figure *figures, const double *values, size_t count)
{
    for (size_t i = 0; i < count; i++)
        json_object_set_new(object, figures[i].name,
                            values[i] == floor(values[i]) && values[i] < 0x1p62
                                ? json_integer((json_int_t)values[i])
                                : json_real(values[i]));
}

static json_t *sibling_json(const sibling *s)
{
    const bool failing = s->last_error.code != CD_OK;
    json_t *object =
        json_pack("{ss ss ss ss ss? so}", "name", s->spec.name, "url", s->spec.url, "proxy",
                  endpoint_text(&s->spec.proxy).text, "state", sibling_state(s), "strategy",
                  s->follower->describe(s).strategy, "error",
                  failing ? json_text(slice_of(s->last_error.text)) : json_null());
    set_figures(object, sibling_figures, read_sibling(s).of, COUNT_OF(sibling_figures));
    return object;
}

json_t *status_json(const node *n)
{
    json_t *object =
        json_pack("{ss ss ss ss}", "name", n->site.name, "version", PACKAGE_VERSION, "listen",
                  endpoint_text(&n->site.listen).text, "strategy", n->config.strategy);
    json_object_set_new(object, "state_error", json_pack("s?", state_error(n->state)));
    set_figures(object, node_figures, read_node(n).of, COUNT_OF(node_figures));

    json_t *siblings = json_array();
    for (size_t i = 0; mesh_sibling_at(n->mesh, i); i++)
        json_array_append_new(siblings, sibling_json(mesh_sibling_at(n->mesh, i)));
    json_object_set_new(object, "siblings", siblings);

    json_t *feeds = json_object();
    for (size_t i = 0; plugin_at(i); i++)
        if (n->feeds[i])
            json_object_set_new(feeds, plugin_at(i)->name, plugin_at(i)->status(n->feeds[i]));
    json_object_set_new(object, "feeds", feeds);
    return object;
}

typedef struct metric_name {
    char text[96];
} metric_name;

/* Prometheus wants base units, so bits become bytes. */
static metric_name declare(cd_buf *out, const char *prefix, const figure *f, double *scale)
{
    const char *bits = strstr(f->name, "_bits");
    metric_name name;
    snprintf(name.text, sizeof name.text, "%s%.*s%s%s", prefix,
             (int)(bits ? (size_t)(bits - f->name) : strlen(f->name)), f->name,
             bits ? "_bytes" : "", f->is_counter ? "_total" : "");
    *scale = bits ? 0.125 : 1;
    cd_buf_printf(out, "# HELP %s %s\n# TYPE %s %s\n", name.text, f->help, name.text,
                  f->is_counter ? "counter" : "gauge");
    return name;
}

void status_write_metrics(const node *n, cd_buf *out)
{
    const node_values values = read_node(n);
    double scale;
    for (size_t f = 0; f < COUNT_OF(node_figures); f++) {
        const metric_name name = declare(out, "peerd_", &node_figures[f], &scale);
        cd_buf_printf(out, "%s %.15g\n", name.text, scale * values.of[f]);
    }
    for (size_t f = 0; f < COUNT_OF(sibling_figures); f++) {
        const metric_name name = declare(out, "peerd_sibling_", &sibling_figures[f], &scale);
        for (size_t i = 0; mesh_sibling_at(n->mesh, i); i++) {
            const sibling *s = mesh_sibling_at(n->mesh, i);
            cd_buf_printf(out, "%s{sibling=\"%s\"} %.15g\n", name.text, s->spec.name,
                          scale * read_sibling(s).of[f]);
        }
    }
}
