/* The metrics of every part, as JSON and in Prometheus's text format. */
#ifndef PEERD_STATUS_STATUS_H
#define PEERD_STATUS_STATUS_H

#include "peerd/node/feeds.h"
#include "peerd/state/state.h"
#include "peerd/status/history.h"

typedef struct metric {
    const char *name; /* the field in JSON; Prometheus's name is derived from it */
    const char *help;
    bool is_counter;
    double value;
} metric;

/* The rows of a .def table, which is included in the initializer of an array of metrics. */
#define COUNTER(name, value, help) {#name, help, true, (double)+(value)},
#define GAUGE(name, value, help) {#name, help, false, (double)+(value)},

/* Appends a part's metrics to `out`, as an array of `metric`. */
typedef void metric_reader(const void *context, cd_buf *out);

enum { MAX_METRIC_SOURCES = 16 };

typedef struct status_sources {
    const node *node;
    const feeds *feeds;
    const state_store *state; /* or NULL */
    history history;
    text_list needs_restart; /* the settings that a reload found changed, and could not apply */
    struct {
        metric_reader *read;
        const void *context;
    } metrics[MAX_METRIC_SOURCES];
    size_t metric_sources;
    void (*diagnose)(const void *context, json_t *findings); /* optional: a later part's checks */
    const void *diagnose_context;
    json_t *reasons_seen; /* for reasons_track() */
    uint64_t tracking_due_ms;
} status_sources;

/* It starts with the metrics of the node and its siblings. Other parts add their own. */
void status_init(status_sources *s, const node *n, const feeds *f, const state_store *state);
void status_add_metrics(status_sources *s, metric_reader *read, const void *context);

/* Accepts one of all zeros. */
void status_free(status_sources *s);
void status_tick(status_sources *s);

/* A string, or null for the 0 of a sibling that has given none. */
json_t *status_epoch(uint64_t epoch);

/* NULL when out of memory. */
json_t *status_json(const status_sources *s);
/* The same, with the "faults" that doctor would find in this node itself. */
json_t *status_with_faults(const status_sources *s);
/* The findings of the parts and the plugins, which the status alone does not give. */
json_t *status_diagnose(const status_sources *s);
void status_write_metrics(const status_sources *s, cd_buf *out);

#endif
