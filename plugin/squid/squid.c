#include "plugin/squid/squid.h"

#include <stdlib.h>
#include <sys/stat.h>

#include "plugin/squid/config/config.h"
#include "plugin/squid/digest/digest5.h"
#include "plugin/squid/digest/digest5_server.h"
#include "plugin/squid/feed/doctor.h"
#include "plugin/squid/feed/hooks.h"

#define AT(field) offsetof(squid_settings, field)

static const option options[] = {
    {"squid-store-log", "FILE", &option_text, AT(store_log),
     .help = "Squid's store.log, for admissions and evictions"},
    {"squid-access-log", "FILE", &option_text, AT(access_log),
     .help = "An access log for peerd, for requests and their outcomes"},
    {"squid-swap-state", "FILE", &option_texts, AT(swap_states),
     .help = "A swap.state that is not in its cache_dir; repeat it in the order of the cache_dir "
             "lines"},
    {"squid-manager", "ADDR:PORT", &option_endpoint, AT(manager),
     .help = "An http_port of Squid's, for its cache manager (default one from the access log)"},
    {"squid-icp-port", "PORT", &option_count, AT(icp_port),
     .help = "The port where this Squid answers its siblings' ICP", .min = 1, .max = UINT16_MAX},
    {"squid-sibling-port", "PORT", &option_count, AT(sibling_port),
     .help = "A cache-only port for Squid to open, which nginx and Varnish siblings need", .min = 1,
     .max = UINT16_MAX},
    {"squid-tls-port", "PORT", &option_count, AT(tls_port),
     .help = "With tls-cert, the port where Squids serve each other over TLS; alike on every node",
     .min = 1, .max = UINT16_MAX},
    {"squid-icp-timeout", "MS", &option_count, AT(icp_timeout_ms), "50",
     .help = "How long Squid waits for a selected sibling's ICP reply", .min = 1, .max = 60000},
    {"squid-hit-sample", "N", &option_count, AT(hit_sample), "1",
     .help = "Have Squid log one hit in this many, if it is short of CPU", .min = 1, .max = 100},
    {"squid-conf", "FILE", &option_text, AT(conf),
     .help =
         "The site's squid.conf (default /etc/squid/squid.conf if the logs are in /var/log/squid)"},
    {"squid-helper", "FILE", &option_text, AT(helper),
     .help = "Where Squid finds peerd-squid-helper (default beside peerd)"},
    {0},
};

/* A node of any proxy has one, since its siblings may be Squids. */
typedef struct squid_state {
    squid_feed *feed; /* NULL unless our own proxy is a Squid */
    digest5_server digest;
} squid_state;

static void stop(void *state)
{
    squid_state *s = state;
    if (s->feed)
        squid_feed_stop(s->feed);
    digest5_server_free(&s->digest);
    free(s);
}

static bool start(const plugin_host *host, const void *opaque, void **state, cd_error *err)
{
    const squid_settings *settings = opaque;
    const endpoint *manager = &settings->manager;
    const bool is_numeric = ip_parse(slice_of(manager->host), &(ip_address){0});
    if (manager->port && !is_numeric)
        return CD_FAIL(err, CD_INVALID, "squid-manager takes an address of this host, not a name");
    squid_state *s = calloc(1, sizeof *s);
    if (!s)
        return CD_FAIL_MEMORY(err);
    s->digest.host = host;
    if (settings->store_log || settings->access_log || settings->swap_states.count > 0) {
        s->feed = squid_feed_start(host, settings);
        if (!s->feed) {
            stop(s);
            return CD_FAIL_MEMORY(err);
        }
    }
    *state = s;
    return true;
}

static bool follows_logs(const void *state)
{
    const squid_state *s = state;
    return s->feed != NULL;
}

static bool poll_parts(void *state)
{
    squid_state *s = state;
    bool more = false;
    if (s->feed)
        more = squid_feed_poll(s->feed);
    more |= digest5_server_poll(&s->digest);
    return more;
}

static json_t *status(const void *state)
{
    const squid_state *s = state;
    json_t *sources = json_object();
    if (s->feed)
        squid_feed_status(s->feed, sources);
    return sources;
}

static void diagnose(const void *state, json_t *findings)
{
    const squid_state *s = state;
    if (s->feed)
        squid_feed_diagnose(s->feed, findings);
}

static void lease_granted(void *state, const cd_key *key, slice url)
{
    const squid_state *s = state;
    if (s->feed)
        squid_feed_lease_granted(s->feed, key, url);
}

static void lease_awaited(void *state, const cd_key *key)
{
    const squid_state *s = state;
    if (s->feed)
        squid_feed_lease_awaited(s->feed, key);
}

static bool skips_siblings(void *state, const cd_key *key, uint64_t variant)
{
    const squid_state *s = state;
    return s->feed && squid_feed_skips_siblings(s->feed, key, variant);
}

static uint64_t variants(const void *state, const cd_key *key)
{
    const squid_state *s = state;
    return s->feed ? squid_variants_summary(s->feed->store->variants, key) : 0;
}

/* The helper runs as Squid's user, whose log is believed already. */
static bool trusts_user(const void *state, uid_t user)
{
    const squid_feed *feed = ((const squid_state *)state)->feed;
    struct stat log;
    return feed && feed->settings->access_log && stat(feed->settings->access_log, &log) == 0 &&
           log.st_uid == user;
}

/* Without a feed the proxy is another's, and a purge must wait for that one. */
static purge_response apply_purge(void *state, const cd_purge *purge)
{
    const squid_state *s = state;
    return s->feed ? squid_feed_apply_purge(s->feed, purge) : PURGE_BUSY;
}

static void serve_digest(void *state, const route_request *request, route_reply *reply)
{
    (void)request;
    digest5_serve(&((squid_state *)state)->digest, reply);
}

static const plugin_route routes[] = {{DIGEST5_PATH, FOR_STOCK_PEERS, serve_digest}, {0}};

const plugin squid_plugin = {
    .name = "squid",
    .title = "Squid",
    .options = options,
    .settings_bytes = sizeof(squid_settings),
    .start = start,
    .poll = poll_parts,
    .follows_logs = follows_logs,
    .stop = stop,
    .status = status,
    .write_config = squid_write_config,
    .diagnose = diagnose,
    .routes = routes,
    .foreign = &digest5_format,
    .lease_granted = lease_granted,
    .lease_awaited = lease_awaited,
    .skips_siblings = skips_siblings,
    .variants = variants,
    .trusts_user = trusts_user,
    .apply_purge = apply_purge,
};
