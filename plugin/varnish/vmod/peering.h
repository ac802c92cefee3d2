/* What belongs to one VCL: its settings, its connection for misses, and its siblings' backends. */
#ifndef VMOD_PEERING_H
#define VMOD_PEERING_H

#include "plugin/net/ip.h"
#include "plugin/varnish/vmod/acquirer.h"
#include "plugin/varnish/vmod/feed.h"

typedef struct peering_settings {
    const char *socket_path;
    const char *listener;
    vtim_dur lookup_timeout;
    vtim_dur sibling_timeout;
    int64_t stream_bytes;
    vtim_dur collapse;
    socket_address port; /* for siblings; its length is 0 if the VMOD is to open none */
    bool cache_status;
} peering_settings;

typedef struct peering {
    peering_settings settings;
    bool has_listener; /* varnishd has one of the settings' name */
    const struct vcl *vcl;
    uint64_t vcl_id;
    vtim_mono loaded_at;
    VLIST_ENTRY(peering) of_warm;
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

/* For these two events of its VCL. */
void peering_warm(peering *self);
void peering_cool(peering *self);
/*
 * That of the active VCL, or NULL if it has none. `*reference` is NULL or a VCL to let go of. It
 * becomes the active one, if there is any, and keeps the result in place until VCL_Rel().
 */
peering *peering_of_active_vcl(struct vcl **reference);

/* Whether this Varnish has ever loaded a VCL with this vcl_id. */
bool peering_knows_vcl(uint64_t vcl_id);

/* Makes the sibling the fetch's backend and sets `*timeout`, or returns why it cannot be asked. */
counter peering_use(VRT_CTX, peering *self, const peerd_sibling *selected, vtim_dur *timeout);
/* The sibling has timed out, and is not to be asked for a while. */
void peering_back_off(peering *self, const char *name);

#endif
