#include "plugin/squid/squid.h"

#include <stdlib.h>

#include "digest/util/log.h"
#include "plugin/squid/access_log.h"
#include "plugin/squid/icp.h"
#include "plugin/squid/store.h"
#include "plugin/tail.h"

#define AT(field) offsetof(squid_settings, field)

static const option options[] = {
    {"squid-store-log", "FILE", &option_text, AT(store_log),
     .help = "Squid's store.log, for admissions and evictions"},
    {"squid-access-log", "FILE", &option_text, AT(access_log),
     .help = "An access log for peerd, for requests and their outcomes"},
    {"squid-swap-state", "FILE", &option_texts, AT(swap_states),
     .help = "A cache_dir's swap.state, for what is cached at start; repeat it in the order of "
             "the cache_dir lines"},
    {"squid-icp-port", "PORT", &option_count, AT(icp_port),
     .help = "The port where this Squid answers its siblings' ICP", .min = 1, .max = UINT16_MAX},
    {"squid-sibling-port", "PORT", &option_count, AT(sibling_port),
     .help = "A cache-only port for Squid to open, which nginx and Varnish siblings need", .min = 1,
     .max = UINT16_MAX},
    {"squid-icp-timeout", "MS", &option_count, AT(icp_timeout_ms), "50",
     .help = "How long Squid waits for a named sibling's ICP reply", .min = 1, .max = 60000},
    {"squid-conf", "FILE", &option_text, AT(conf),
     .help =
         "The site's squid.conf (default /etc/squid/squid.conf if the logs are in /var/log/squid)"},
    {"icp-listen", "ADDR:PORT", &option_endpoint, AT(icp_listen),
     .help = "Answer Squid siblings' ICP here, for a proxy that has none"},
    {"icp-proxy", "ADDR:PORT", &option_endpoint, AT(icp_proxy),
     .help = "That proxy's port for siblings, which must answer before ICP says HIT"},
    {"squid-helper", "FILE", &option_text, AT(helper),
     .help = "Where Squid finds peerd-squid-helper (default beside peerd)"},
    {0},
};

typedef struct feed {
    const plugin_host *host;
    squid_store *store;
    tail *store_log;
    tail *access_log;
    icp_responder *icp;
} feed;

static bool on_store_line(void *context, slice line)
{
    return squid_store_log_line(((feed *)context)->store, line);
}

static bool on_access_line(void *context, slice line)
{
    return squid_access_log_line(((feed *)context)->host, line);
}

static void stop(void *state)
{
    feed *f = state;
    if (f->icp)
        icp_stop(f->icp);
    tail_free(f->store_log);
    tail_free(f->access_log);
    squid_store_free(f->store);
    free(f);
}

/* The log is opened first, so an event during the load is seen twice rather than never. */
static void load_store(feed *f, const squid_settings *settings)
{
    for (size_t dir = 0; dir < settings->swap_states.count; dir++) {
        cd_error err;
        if (!squid_swap_state_load(f->store, (uint32_t)dir, settings->swap_states.items[dir], &err))
            log_say(LOG_LEVEL_WARNING, "%s; what Squid cached there earlier is not advertised",
                    err.text);
    }
    while (tail_poll(f->store_log))
        continue;
}

static bool start(const plugin_host *host, const void *opaque, void **state, cd_error *err)
{
    const squid_settings *settings = opaque;
    if (!settings->store_log && !settings->access_log && settings->swap_states.count == 0 &&
        !settings->icp_listen.port)
        return true;
    feed *f = calloc(1, sizeof *f);
    if (!f)
        return CD_FAIL_MEMORY(err);
    f->host = host;
    f->store = squid_store_new(host);
    /* Without swap.state, the lines that store.log still has are the best record of the past. */
    if (settings->store_log)
        f->store_log =
            tail_new(settings->store_log, settings->swap_states.count > 0, on_store_line, f);
    if (settings->access_log)
        f->access_log = tail_new(settings->access_log, true, on_access_line, f);
    if (!f->store || (settings->store_log && !f->store_log) ||
        (settings->access_log && !f->access_log)) {
        stop(f);
        return CD_FAIL_MEMORY(err);
    }
    if (settings->icp_listen.port &&
        !(f->icp = icp_start(host, &settings->icp_listen, &settings->icp_proxy, err))) {
        stop(f);
        return false;
    }
    load_store(f, settings);
    *state = f;
    return true;
}

/* Requests first: each should come before its own admission. */
static bool poll_logs(void *state)
{
    feed *f = state;
    if (f->icp)
        icp_poll(f->icp);
    const bool more_requests = tail_poll(f->access_log);
    return tail_poll(f->store_log) || more_requests;
}

static json_t *status(const void *state)
{
    const feed *f = state;
    return json_pack("{so* so so}", "icp", f->icp ? icp_status(f->icp) : NULL, "store_log",
                     tail_status(f->store_log), "access_log", tail_status(f->access_log));
}

const plugin squid_plugin = {
    .name = "squid",
    .title = "Squid",
    .options = options,
    .settings_bytes = sizeof(squid_settings),
    .start = start,
    .poll = poll_logs,
    .stop = stop,
    .status = status,
    .write_config = squid_write_config,
};
