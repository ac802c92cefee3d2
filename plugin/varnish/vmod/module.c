/*
 * Loading and unloading. Objects outlive the VCL that fetched them, so all peered VCLs share one
 * inventory and one record of bans, which are kept while any of them is loaded, and the threads,
 * which run while any is warm. The port's guard runs while any VCL imports the module. Varnish
 * calls all of this from one thread.
 */
#include "plugin/varnish/vmod/module.h"

#include <stdlib.h>

#include "plugin/varnish/vmod/bans.h"
#include "plugin/varnish/vmod/control.h"
#include "plugin/varnish/vmod/feed.h"
#include "plugin/varnish/vmod/handover.h"
#include "plugin/varnish/vmod/interpose.h"
#include "plugin/varnish/vmod/objects.h"
#include "plugin/varnish/vmod/peering.h"
#include "plugin/varnish/vmod/port.h"
#include "plugin/varnish/vmod/port_guard.h"
#include "plugin/varnish/vmod/purges.h"
#include "plugin/varnish/vmod/relay.h"

static unsigned loaded_vcls;
static unsigned peered_vcls; /* those that called configure(), and have been warm */
static unsigned warm_vcls;   /* of those */

static void release_peering(VRT_CTX, void *self)
{
    peering_free(ctx, self);
}

/* Of a name's addresses, the first. */
static bool resolve_port(VCL_STRING host, VCL_INT port, socket_address *address)
{
    ip_list found = {0};
    const bool ok = host && port > 0 && port <= UINT16_MAX && ip_list_resolve(&found, host) == 0 &&
                    found.count > 0;
    if (ok)
        *address = ip_to_socket(&found.items[0], (uint16_t)port);
    ip_list_free(&found);
    return ok;
}

VCL_VOID vmod_configure(VRT_CTX, struct vmod_priv *vcl, VCL_STRING socket, VCL_STRING listener,
                        VCL_DURATION lookup_timeout, VCL_DURATION sibling_timeout,
                        VCL_BYTES stream_size, VCL_DURATION collapse, VCL_STRING address,
                        VCL_INT port, VCL_BOOL cache_status)
{
    static const struct vmod_priv_methods methods = {VMOD_PRIV_METHODS_MAGIC, "peerd",
                                                     release_peering};
    if (!called_from(ctx, VCL_MET_INIT, "configure"))
        return;
    peering_settings settings = {.socket_path = socket,
                                 .listener = listener,
                                 .lookup_timeout = lookup_timeout,
                                 .sibling_timeout = sibling_timeout,
                                 .stream_bytes = stream_size,
                                 .collapse = collapse,
                                 .cache_status = cache_status};
    if (port != 0 && !resolve_port(address, port, &settings.port)) /* the site must still start */
        log_message("varnish-listen has no valid address and port: ", address ? address : "");
    if (vcl->priv)
        VRT_fail(ctx, "peerd.configure() is called twice; include its file once");
    else if (!socket || !listener || !(lookup_timeout >= 0.001 && lookup_timeout <= 60))
        VRT_fail(ctx, "peerd.configure() takes a path, a name, and a timeout from 1ms to 60s");
    else if (!(sibling_timeout > 0) || stream_size < 0 || !(collapse >= 0))
        VRT_fail(ctx, "peerd.configure() takes a sibling_timeout above 0s, and nothing negative");
    else
        vcl->priv = peering_new(ctx, &settings);
    if (vcl->priv)
        vcl->methods = &methods;
}

VCL_VOID vmod_add_sibling(VRT_CTX, struct vmod_priv *vcl, VCL_STRING name, VCL_STRING host,
                          VCL_INT port, VCL_DURATION timeout)
{
    if (!called_from(ctx, VCL_MET_INIT, "add_sibling"))
        return;
    if (!vcl->priv)
        VRT_fail(ctx, "peerd.add_sibling() comes after peerd.configure()");
    else if (!name || !host || port < 1 || port > UINT16_MAX || !(timeout > 0))
        VRT_fail(ctx, "peerd.add_sibling() takes a name, a host, a port and a timeout above 0s");
    else
        peering_add(ctx, vcl->priv, name, host, (uint16_t)port, timeout);
}

static bool load(VRT_CTX)
{
    const char *unknown = find_unknown_internal(ctx);
    if (unknown) {
        VSB_printf(ctx->msg,
                   "peerd: this Varnish's %s is not as the module knows it; use a newer "
                   "cabdigest, or an older Varnish\n",
                   unknown);
        return false;
    }
    loaded_vcls++;
    return true;
}

static bool open_tables(VRT_CTX)
{
    if (!purges_open(vcl_active && vcl_active != ctx->vcl)) {
        VSB_cat(ctx->msg, "peerd: out of memory\n");
        return false;
    }
    if (!bans_open(relay_ban)) {
        purges_close();
        VSB_cat(ctx->msg, "peerd: cannot follow bans: discard the VCLs that use older builds of "
                          "this module\n");
        return false;
    }
    objects_subscribe();
    return true;
}

static void close_tables(void)
{
    objects_unsubscribe();
    bans_close();
    purges_close();
}

/* For a VCL that has called configure(), each time that it warms up. */
static bool join(VRT_CTX, struct vmod_priv *vcl)
{
    if (interpose_has(ctx->vcl))
        return true;
    if (peered_vcls == 0 && !open_tables(ctx))
        return false;
    if (interpose_begin(ctx, vcl)) {
        peered_vcls++;
        return true;
    }
    VSB_cat(ctx->msg, "peerd: out of memory\n");
    if (peered_vcls == 0)
        close_tables();
    return false;
}

static void discard(VRT_CTX)
{
    if (interpose_end(ctx->vcl) && --peered_vcls == 0)
        close_tables();
    if (--loaded_vcls == 0)
        port_guard_stop();
}

static void stop_threads_if_unused(void)
{
    if (warm_vcls > 0)
        return;
    port_stop();
    handover_stop();
    control_stop();
    feed_stop();
}

static bool warm(VRT_CTX, peering *self)
{
    bool started = feed_start(self->settings.socket_path);
    if (started)
        started = control_start(self->settings.socket_path);
    if (started)
        started = port_guard_start(self->settings.listener);
    if (started)
        started = handover_start(self->settings.socket_path) && port_start();
    if (started) {
        peering_warm(self);
        warm_vcls++;
    } else {
        VSB_cat(ctx->msg, "peerd: cannot start its threads: out of memory or threads\n");
        stop_threads_if_unused();
    }
    return started;
}

static void cool(peering *self)
{
    peering_cool(self);
    warm_vcls--;
    stop_threads_if_unused();
}

int vmod_on_event(VRT_CTX, struct vmod_priv *vcl, enum vcl_event_e event)
{
    peering *self = vcl->priv;
    bool ok = true;
    if (event == VCL_EVENT_LOAD)
        ok = load(ctx);
    else if (event == VCL_EVENT_DISCARD)
        discard(ctx);
    else if (event == VCL_EVENT_WARM && self)
        ok = join(ctx, vcl) && warm(ctx, self);
    else if (event == VCL_EVENT_COLD && self)
        cool(self);
    return ok ? 0 : 1;
}
