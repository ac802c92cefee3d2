#include "digest/replay/strategy.h"

#include "digest/util/options.h"

static const struct {
    const char *name;
    const strategy *strategy;
} baselines[] = {
    {"hourly", &strategy_hourly},
    {"cache-first", &strategy_cache_first},
    {"perfect", &strategy_perfect},
};

const char *strategy_name(size_t i)
{
    size_t engines = 0;
    while (cd_publisher_strategy(engines))
        engines++;
    if (i < engines)
        return cd_publisher_strategy(i);
    return i - engines < COUNT_OF(baselines) ? baselines[i - engines].name : NULL;
}

const strategy *strategy_named(const char *name)
{
    for (size_t i = 0; i < COUNT_OF(baselines); i++)
        if (strcmp(name, baselines[i].name) == 0)
            return baselines[i].strategy;
    return &strategy_engine;
}
