/* Ways to tell a client what a cache holds. Each is a file behind this interface. */
#ifndef REPLAY_STRATEGY_H
#define REPLAY_STRATEGY_H

#include "digest/publisher.h"
#include "digest/replay/log/trace.h"
#include "digest/replay/policy.h"

typedef struct strategy_params {
    const char *name;
    uint32_t capacity;
    double budget_bytes;
    double idle_bytes_per_s;
    double miss_penalty;
    cd_accounting accounting;
} strategy_params;

/* What a strategy sent. */
typedef struct traffic {
    double bytes;
    double worst_segment_bytes_per_request; /* over whole segments; 0 if there was none */
    cd_tuning tuning;                       /* at the end */
} traffic;

typedef struct strategy {
    bool needs_clock;
    bool has_budget;
    void *(*create)(const strategy_params *params, cd_error *err);
    void (*destroy)(void *self);
    /* Says what the client was told just before `req`, then takes in what `req` did. */
    bool (*step)(void *self, const request *req, const cache_event *event, bool *said_yes,
                 cd_error *err);
    traffic (*report)(const void *self);
} strategy;

/* `strategy_engine` runs each of the library's strategies. */
extern const strategy strategy_engine, strategy_hourly, strategy_cache_first, strategy_perfect;

/* NULL past the last. */
const char *strategy_name(size_t i);
/* The name must be one of those. */
const strategy *strategy_named(const char *name);

#endif
