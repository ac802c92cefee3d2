/* The two strategies that send nothing: always ask the cache, and know without being told. */
#include "digest/replay/strategy.h"

static bool always_ask(void *self, const request *req, const cache_event *event, bool *said_yes,
                       cd_error *err)
{
    (void)self, (void)req, (void)event, (void)err;
    *said_yes = true;
    return true;
}

static bool know(void *self, const request *req, const cache_event *event, bool *said_yes,
                 cd_error *err)
{
    (void)self, (void)req, (void)err;
    *said_yes = event->hit;
    return true;
}

const strategy strategy_cache_first = {.step = always_ask};
const strategy strategy_perfect = {.step = know};
