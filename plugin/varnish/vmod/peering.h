/* What belongs to one VCL: its settings, its connection for misses, and its siblings' backends. */
#ifndef VMOD_PEERING_H
#define VMOD_PEERING_H

#include "plugin/varnish/vmod/acquirer.h"
#include "plugin/varnish/vmod/feed.h"

typedef struct peering_settings {
    const char *socket_path;
    const char *listener;
    vtim_dur lookup_timeout;
    vtim_dur sibling_timeout;
    int64_t stream_bytes;
    vtim_dur collapse;
} peering_settings;

typedef struct peering {
    peering_settings settings;
    acquirer *acquirer;
    pthread_mutex_t lock; /* of the siblings */
    VLIST_HEAD(, sibling) siblings;
    char strings[]; /* those of the settings */
} peering;

/* These two are for vcl_init, and fail the VCL when they fail. */
peering *peering_new(VRT_CTX, const peering_settings *settings);
void peering_add(VRT_CTX, peering *self, const char *name, const char *host, uint16_t port,
                 vtim_dur timeout);
void peering_free(VRT_CTX, peering *self);

/* Makes the sibling the fetch's backend and sets `*timeout`, or returns why it cannot be asked. */
counter peering_use(VRT_CTX, peering *self, const peerd_sibling *selected, vtim_dur *timeout);
/* The sibling has timed out, and is not to be asked for a while. */
void peering_back_off(peering *self, const char *name);

#endif
