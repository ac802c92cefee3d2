#include "digest/replay/report/assumptions.h"

#include "digest/replay/report/summary.h"

enum { PEERD_IDLE_BYTES_PER_S = 64 };

static double percent(const sim_results *sim, uint64_t lines)
{
    return 100 * (double)lines / (double)sim->trace.requests;
}

static void assume_caches(const sim_results *sim, text_list *list)
{
    const scenario *sc = sim->primary;
    if (sim->sampled_objects)
        add_line(
            list, "The capacity is a guess: %s objects, from the %s sampled. --capacity sets it.",
            label_count(sc->caches.capacity.amount).text, label_count(sim->sampled_objects).text);
    if (!sc->requested)
        add_line(list,
                 "The requests were dealt in turn to %u caches. --nodes and --spread describe your "
                 "own mesh.",
                 sc->caches.nodes);
    else if (sc->caches.nodes == 1)
        add_line(list,
                 "The client has no cache of its own. --nodes shows what siblings would gain.");
    else if (sc->caches.spread == SPREAD_ROUND_ROBIN)
        add_line(list, "Requests come to the nodes in turn, which favours peering. --spread has "
                       "other ways.");
}

static void assume_cacheability(const sim_results *sim, text_list *list)
{
    const census_totals *t = &sim->census;
    const uint64_t unknown = sim->trace.requests - t->cacheable - t->uncacheable;
    if (unknown == sim->trace.requests)
        add_line(list, "Every response is cacheable, since the log does not say. Real gains are "
                       "smaller.");
    else if (unknown > 0)
        add_line(list,
                 "The log marks %.1f%% of the requests as uncacheable. The %.1f%% on which it is "
                 "silent are cacheable.",
                 percent(sim, t->uncacheable), percent(sim, unknown));
}

static void assume_lifetimes(const sim_results *sim, text_list *list)
{
    const census_totals *t = &sim->census;
    const double ttl_s = sim->config->ttl_s;
    if (!sim->trace.has_clock)
        add_line(list, "Nothing expires and no fetches overlap, since the log has no times. --rate "
                       "gives it some.");
    else if (t->lifetimes == 0 && ttl_s > 0)
        add_line(list, "Every object is fresh for %g s, and is then fetched whole.", ttl_s);
    else if (t->lifetimes == 0)
        add_line(list, "Nothing expires. --ttl gives objects a lifetime.");
    else if (t->lifetimes + t->uncacheable < sim->trace.requests)
        add_line(list, "Lifetimes come from %.1f%% of the lines. Objects that have none %s.",
                 percent(sim, t->lifetimes),
                 ttl_s > 0 ? phrase_of("are fresh for %g s", ttl_s).text
                           : "never expire; --ttl gives them one");
}

static void assume_origin_time(const sim_results *sim, text_list *list)
{
    const census_totals *t = &sim->census;
    const double given_s = sim->config->origin_time_s;
    if (t->origin_times == sim->trace.requests)
        add_line(list, "The origin answers as fast as it did in the log.");
    else if (t->origin_times > 0)
        add_line(list,
                 "The origin's response times come from %.1f%% of the lines. Other objects "
                 "take %.3g s.",
                 percent(sim, t->origin_times),
                 is_given(given_s) ? given_s : t->origin_sum_ms / 1000 / (double)t->origin_times);
    else if (given_s > 0)
        add_line(list, "The origin always answers in %g s.", given_s);
    else
        add_line(list, "The origin answers at once, so no fetches overlap. --origin-time sets its "
                       "response time.");
    if (t->origin_times == 0 && given_s <= 0)
        return;
    add_line(list, "Each proxy collapses its own concurrent misses, and a body takes no time.");
    if (!t->has_fractions)
        add_line(list, "The log's times are whole seconds, so a second's requests come at once and "
                       "overlap more than they did.");
}

/* It matters only where it would add a tenth or more to the budget. */
static void assume_idle_rate(const sim_results *sim, text_list *list)
{
    const double idle_bytes_per_s = PEERD_IDLE_BYTES_PER_S;
    const double node_seconds = (double)sim->trace.duration_ms / 1000 * sim->primary->caches.nodes;
    const double budget_bytes = sim->results[0].budget_bytes * (double)sim->trace.requests;
    if (sim->config->idle_bytes_per_s <= 0 && idle_bytes_per_s * node_seconds > budget_bytes / 10)
        add_line(list,
                 "Digests get the budget alone. peerd adds %g bytes a second, which helps on so "
                 "slow a log; try --idle-rate %g.",
                 idle_bytes_per_s, idle_bytes_per_s);
}

static void assume_links(const sim_results *sim, text_list *list)
{
    const sim_config *s = sim->config;
    const phrase time =
        s->delay_s > 0 ? phrase_of("take %g s", s->delay_s) : phrase_of("arrive at once (--delay)");
    add_line(list, "Messages %s%s, and none is lost.", time.text,
             s->packet_overhead_bytes > 0 ? ""
             : sim->advised.packet_overhead_bytes > 0
                 ? " with packet headers charged only in the verdict's own run (--packet-overhead)"
                 : " with no packet headers (--packet-overhead)");
}

void list_assumptions(const sim_results *sim, text_list *assumptions)
{
    assume_caches(sim, assumptions);
    assume_cacheability(sim, assumptions);
    assume_lifetimes(sim, assumptions);
    if (sim->primary->caches.nodes > 1 && sim->trace.has_clock)
        assume_origin_time(sim, assumptions);
    assume_links(sim, assumptions);
    assume_idle_rate(sim, assumptions);
}
