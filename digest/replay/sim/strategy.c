#include "digest/replay/sim/strategy.h"

static const strategy library = {NULL,
                                 "one of peerd's digests, which tunes itself to the budget",
                                 BY_DIGEST,
                                 &engine_digest,
                                 .has_budget = true,
                                 .may_lease = true,
                                 .default_alone = true,
                                 .default_in_mesh = true};

static const strategy baselines[] = {
    {"static", "a Bloom filter of a given size, sent at a given interval", BY_DIGEST,
     &engine_digest, .has_budget = true, .is_static = true, .may_lease = true,
     .default_alone = true, .default_in_mesh = true},
    {"best-static", "the best size and interval within the budget, chosen in hindsight", BY_GRID,
     .has_budget = true},
    {"hourly", "stock Squid's digest, sent whole at a fixed period under no budget", BY_DIGEST,
     &hourly_digest, .needs_clock = true, .default_alone = true, .default_in_mesh = true},
    {"cache-first", "always ask, with no digest", BY_QUERYING_ONE, .default_alone = true},
    {"icp", "ask every sibling on each miss", BY_QUERYING_ALL, .needs_mesh = true,
     .default_in_mesh = true},
    {"consistent-hash", "each URL has one owner, to which the other nodes forward", BY_HASHING,
     .needs_mesh = true, .default_in_mesh = true},
    {"none", "no peering: never ask", BY_ORIGIN_ONLY, .default_in_mesh = true},
    {"perfect", "know what is cached, for free: the limit for any digest", BY_ORACLE,
     .may_lease = true, .default_alone = true, .default_in_mesh = true},
};

static const struct {
    const char *name;
    const char *summary;
} library_summaries[] = {
    {"cab", "a Bloom filter, whose size and update interval follow the CAB paper's controller"},
    {"cab-fp",
     "a set of short fingerprints, patched object by object: fewer errors than cab on the "
     "same bytes"},
};

const char *strategy_summary(const char *name)
{
    for (size_t i = 0; i < COUNT_OF(library_summaries); i++)
        if (strcmp(name, library_summaries[i].name) == 0)
            return library_summaries[i].summary;
    return strategy_named(name)->summary;
}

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
            return &baselines[i];
    return &library;
}
