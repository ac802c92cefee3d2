#include "peerd/mesh/own_proxy.h"

void own_proxy_describe(const proxy_parts *parts, node_profile *profile)
{
    if (LIST_EMPTY(parts))
        return;
    bool has_plugin = false;
    bool has_released_part = false;
    profile->features = 0;
    for (const proxy_part *part = LIST_FIRST(parts); part; part = LIST_NEXT(part, link)) {
        has_plugin |= part->is_plugin;
        has_released_part |= part->kind == PEERD_UNKNOWN_PROXY;
        profile->features |= part->features;
        if (part->kind != PEERD_UNKNOWN_PROXY)
            profile->proxy = part->kind;
    }
    /* After a reload, nginx's old workers go on asking siblings beside the new ones. */
    if (has_released_part && !has_plugin)
        profile->features &= ~(unsigned)PEERD_PROOFS;
}
