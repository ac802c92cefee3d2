/*
 * Loading and unloading. Objects outlive the VCL that fetched them, so all VCLs share one
 * inventory, which is kept while any of them is loaded, and one feed, which runs while any is warm.
 * Varnish calls all of this from one thread.
 */
#include "plugin/varnish/vmod/module.h"

#include <stdlib.h>

#include "plugin/varnish/vmod/feed.h"
#include "plugin/varnish/vmod/inventory.h"
#include "plugin/varnish/vmod/peering.h"

static unsigned loaded_vcls;
static unsigned warm_vcls; /* of those that called configure() */

bool called_from(VRT_CTX, unsigned methods, const char *function)
{
    if (!(ctx->method & methods))
        VRT_fail(ctx, "peerd.%s() cannot be called from this subroutine", function);
    return ctx->method & methods;
}

static void release_peering(VRT_CTX, void *self)
{
    peering_free(ctx, self);
}

VCL_VOID vmod_configure(VRT_CTX, struct vmod_priv *vcl, VCL_STRING socket, VCL_STRING listener,
                        VCL_DURATION lookup_timeout)
{
    static const struct vmod_priv_methods methods = {VMOD_PRIV_METHODS_MAGIC, "peerd",
                                                     release_peering};
    if (!called_from(ctx, VCL_MET_INIT, "configure"))
        return;
    if (vcl->priv)
        VRT_fail(ctx, "peerd.configure() is called twice; include its file once");
    else if (!socket || !listener || !(lookup_timeout >= 0.001 && lookup_timeout <= 60))
        VRT_fail(ctx, "peerd.configure() takes a path, a name, and a timeout from 1ms to 60s");
    else
        vcl->priv = peering_new(ctx, socket, listener, lookup_timeout);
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

int vmod_on_event(VRT_CTX, struct vmod_priv *vcl, enum vcl_event_e event)
{
    peering *self = vcl->priv;
    if (event == VCL_EVENT_LOAD) {
        if (loaded_vcls++ == 0)
            inventory_open();
    }
    if (event == VCL_EVENT_DISCARD) {
        if (--loaded_vcls == 0)
            inventory_close();
    }
    if (event == VCL_EVENT_WARM && self) {
        if (!feed_start(self->socket_path)) {
            VSB_cat(ctx->msg, "peerd: cannot start the feed: out of memory or threads\n");
            return 1;
        }
        warm_vcls++;
    }
    if (event == VCL_EVENT_COLD && self) {
        peering_disconnect(self);
        if (--warm_vcls == 0)
            feed_stop();
    }
    return 0;
}
