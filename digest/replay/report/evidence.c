#include "digest/replay/report/evidence.h"

#include "digest/replay/report/input.h"

enum { MIN_REQUESTS = 1000 };

#define MAX_HIT_RATIO_ERROR 0.10
#define MAX_DESPITE_HEADERS 0.10 /* of the hits */

const log_format_advice advised_formats[ADVISED_FORMATS] = {
    {"nginx", "nginx's log_format",
     "$remote_addr $msec $request_method $status $body_bytes_sent $upstream_cache_status "
     "\"$upstream_response_time\" \"$upstream_http_cache_control\" $host$request_uri"},
    {"varnish", "varnishncsa -c -E -F",
     "%h %t %m %s %b %{Varnish:handling}x \"%{Cache-Control}o\" %{Host}i%U%q"},
};

static bool is_misread(const sim_results *sim, text_list *reasons)
{
    if (!has_few_objects(sim))
        return false;
    add_line(reasons,
             "It shows only %s, so it does not name what the clients asked for. A VCL that "
             "restarts its requests gives such a log.",
             sim->census.objects == 1
                 ? "one object"
                 : phrase_of("%s objects", label_count(sim->census.objects).text).text);
    return true;
}

static bool omits_cacheability(const sim_results *sim, text_list *reasons)
{
    const census_totals *t = &sim->census;
    if (t->proxy_hits + t->proxy_misses + t->cacheable + t->uncacheable > 0)
        return false;
    add_line(reasons, "It does not say what was a hit or what could be cached, so a private page "
                      "looks like any other.");
    return true;
}

/* A miss of such a site looks uncacheable, so a sibling would seem to be of no use for it. */
static bool overrides_headers(const sim_results *sim, text_list *reasons)
{
    const census_totals *t = &sim->census;
    if ((double)t->hits_despite_headers <= MAX_DESPITE_HEADERS * (double)t->proxy_hits)
        return false;
    add_line(reasons,
             "In %.0f%% of its hits the logged headers forbid caching, so the proxy ignores or "
             "rewrites them. Give --field cache-control=- to leave that header out, and likewise "
             "for expires or ttl.",
             100 * (double)t->hits_despite_headers / (double)t->proxy_hits);
    return true;
}

/*
 * The log may be of one proxy or of several. Caches of a size that the user chose may well hit less
 * than the real ones, but a guessed size must account for the log's hits.
 */
static bool contradicts(const sim_results *sim, hit_range simulated, text_list *reasons)
{
    const double logged = logged_hit_ratio(sim);
    const double least = sim->primary->caches.nodes > 1 ? simulated.alone : simulated.together;
    if (logged >= 0 && logged < least - MAX_HIT_RATIO_ERROR) {
        add_line(reasons,
                 "Its proxy hit %.1f%% of the requests, and the simulation hits %.1f%%. So there "
                 "are variants, lifetimes, purges or private pages that the log does not show, or "
                 "the real caches are smaller; --ttl and --capacity may account for them.",
                 100 * logged, 100 * least);
        return true;
    }
    if (sim->sampled_objects == 0 || logged <= simulated.together + MAX_HIT_RATIO_ERROR)
        return false;
    add_line(reasons,
             "Its proxy hit %.1f%% of the requests, and caches of the guessed size hit at most "
             "%.1f%%. Give --capacity and --nodes.",
             100 * logged, 100 * simulated.together);
    return true;
}

objection evidence_objection(const sim_results *sim, hit_range simulated, text_list *reasons)
{
    if (sim->trace.requests < MIN_REQUESTS) {
        add_line(reasons, "A verdict needs %s, and a day's or a week's log is better.",
                 label_count(MIN_REQUESTS).text);
        return (objection){"Too few requests to tell."};
    }
    /* A trace of keys is the cache's own view of its requests. */
    if (!sim->trace.has_urls || sim->config->trusts_log)
        return (objection){0};
    if (overrides_headers(sim, reasons))
        return (objection){"This log's headers do not tell what its proxy caches."};
    if (!is_misread(sim, reasons) && !omits_cacheability(sim, reasons) &&
        !contradicts(sim, simulated, reasons))
        return (objection){0};
    add_line(reasons,
             "Log in one of the formats below, and give it to --log-format. Where the cache's key "
             "has more than the URL, log the key too, and name it with --field url=NAME.");
    add_line(reasons, "The figures above hold only if each URL is one cacheable object. "
                      "--trust-log gives the verdict for that.");
    return (objection){"This log cannot tell whether to peer.", true};
}
