#include "plugin/varnish/varnish.h"

#include <inttypes.h>
#include <stdlib.h>

#include "plugin/net/ip.h"
#include "plugin/varnish/vmod_dir.h"

#define VMOD_FILE "libvmod_peerd.so"

static bool parse_network(const option *opt, const char *text, void *field, cd_error *err)
{
    ip_network network;
    if (!ip_network_parse(slice_of(text), &network))
        return CD_FAIL(err, CD_INVALID, "is not an address or a network; write 192.0.2.0/24");
    return option_texts.parse(opt, text, field, err);
}

static void release_networks(void *field)
{
    option_texts.release(field);
}

static const option_type networks_type = {parse_network, release_networks};

#define AT(field) offsetof(varnish_settings, field)

static const option options[] = {
    {"varnish-user", "USER", &option_text, AT(user),
     .help = "The user of Varnish's worker (vcache on Debian), for the checks of digestctl doctor"},
    {"varnish-listen", "ADDR:PORT", &option_endpoint, AT(listen),
     .help = "Where the VMOD listens for siblings, while the active VCL includes it"},
    {"varnish-listener", "NAME", &option_text, AT(listener), "peerd",
     "The name of a listener of varnishd's own for siblings, as in -a peerd=:6083"},
    {"varnish-allow", "ADDR[/BITS]", &networks_type, AT(allowed),
     .help = "Where siblings connect from, besides their proxies' addresses; repeat it"},
    {"varnish-lookup-timeout", "SECONDS", &option_number, AT(lookup_timeout_s), "0.05",
     "How long a miss waits for peerd", .min = 0.001, .max = 60},
    {"varnish-sibling-timeout", "SECONDS", &option_number, AT(sibling_timeout_s), "1",
     "How long a miss waits for a silent sibling", .min = 0.001, .max = 600},
    {"varnish-stream-size", "BYTES", &option_count, AT(stream_bytes), "10M",
     "The size from which a sibling's response is streamed, not read whole first", .max = 1e15},
    {"varnish-cache-status", NULL, &option_switch, AT(cache_status),
     .help = "Name the sibling in Cache-Status when a response is its copy"},
    {"varnish-vmod", "FILE", &option_text, AT(vmod),
     .help = "Where Varnish finds " VMOD_FILE " (default where it was installed)"},
    {0},
};

full_path varnish_vmod_path(const varnish_settings *settings)
{
    full_path path;
    if (settings->vmod) {
        path_make_absolute(settings->vmod, &path);
        return path;
    }
    full_path built; /* where it is if peerd runs from its build tree */
    if (path_beside_program("../.libs/" VMOD_FILE, &built) && realpath(built.text, path.text))
        return path;
    return (full_path){VMOD_DIR "/" VMOD_FILE};
}

/* The VMOD feeds peerd itself, so the plugin's state serves only the status and doctor. */
typedef struct observer {
    const plugin_host *host;
    const varnish_settings *settings;
    bool has_counts;
    uint64_t counts[COUNTERS];
    uint64_t vcl_id; /* 0 unless the VMOD has said that a peered VCL is active */
} observer;

static bool start(const plugin_host *host, const void *settings, void **state, cd_error *err)
{
    observer *o = malloc(sizeof *o);
    if (!o)
        return CD_FAIL_MEMORY(err);
    *o = (observer){.host = host, .settings = settings};
    *state = o;
    return true;
}

static void count(void *state, slice name, uint64_t amount)
{
    observer *o = state;
    if (slice_starts(name, VCL_ID_COUNTER))
        o->has_counts |= slice_to_uint(slice_from(name, strlen(VCL_ID_COUNTER)), 16, &o->vcl_id);
    else
        o->has_counts |= varnish_count(o->counts, name, amount);
}

/* NULL while nothing says that the proxy is a Varnish. */
static json_t *status(const void *state)
{
    const observer *o = state;
    if (!o->has_counts && !o->settings->user)
        return NULL;
    json_t *report = varnish_report_counts(o->counts);
    if (o->vcl_id != 0)
        json_object_set_new(report, "must_match",
                            json_pack("{so}", "VCL", json_sprintf("%016" PRIx64, o->vcl_id)));
    return report;
}

static void diagnose(const void *state, json_t *findings)
{
    const observer *o = state;
    if (o->settings->user)
        varnish_diagnose(o->host->site, o->settings, findings);
    varnish_diagnose_purges(o->counts, findings);
}

const plugin varnish_plugin = {
    .name = "varnish",
    .title = "Varnish",
    .options = options,
    .settings_bytes = sizeof(varnish_settings),
    .start = start,
    .stop = free,
    .status = status,
    .write_config = varnish_write_config,
    .diagnose = diagnose,
    .count = count,
};
