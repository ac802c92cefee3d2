/* Varnish, unpatched. The VMOD in vmod/ feeds the socket and asks it; this is the daemon's side. */
#ifndef PLUGIN_VARNISH_H
#define PLUGIN_VARNISH_H

#include "digest/util/address.h"
#include "digest/util/path.h"
#include "plugin/api/plugin.h"
#include "plugin/varnish/counters.h"

#define VARNISH_HAS_NO_TLS "Varnish has no TLS, so objects travel between the nodes in the clear"
#define VARNISH_TLS_REMEDY "on a network that you do not trust, join them by WireGuard or IPsec"
#define VARNISH_LISTENER_FAILS_OPEN \
    "varnishd's -a peerd= serves anyone if it starts with a VCL that lacks peerd.vcl"

typedef struct varnish_settings {
    char *user;
    char *vmod;
    char *listener;
    endpoint listen;   /* its port is 0 if the VMOD opens none */
    text_list allowed; /* each an address, perhaps with "/BITS" */
    double lookup_timeout_s;
    double sibling_timeout_s;
    uint64_t stream_bytes;
    bool cache_status;
} varnish_settings;

extern const plugin varnish_plugin;

/* Absolute. The file need not exist. */
full_path varnish_vmod_path(const varnish_settings *settings);

bool varnish_write_config(const site *where, const void *settings, cd_buf *out, cd_error *err);
void varnish_diagnose(const site *where, const varnish_settings *settings, json_t *findings);

/* False if the name is not one of the VMOD's. */
bool varnish_count(uint64_t counts[COUNTERS], slice name, uint64_t amount);
json_t *varnish_report_counts(const uint64_t counts[COUNTERS]);
void varnish_diagnose_purges(const uint64_t counts[COUNTERS], json_t *findings);

#endif
