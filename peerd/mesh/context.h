/* What all the siblings and DNS names of a mesh share. */
#ifndef PEERD_MESH_CONTEXT_H
#define PEERD_MESH_CONTEXT_H

#include "peerd/config/config.h"
#include "peerd/mesh/profile.h"
#include "plugin/net/fetcher.h"

typedef struct mesh_context {
    uv_loop_t *loop;
    const config *config;
    fetcher *fetcher;
    uint64_t own_epoch;     /* of this node's digest, and its id on the channel */
    ip_address own_address; /* that this node listens on */
    node_profile own_profile;
    proof_keys own_keys;
} mesh_context;

#endif
