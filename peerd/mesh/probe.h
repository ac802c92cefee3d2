/* One request to a sibling's proxy, with no proof, for an object that it cannot have. */
#ifndef PEERD_MESH_PROBE_H
#define PEERD_MESH_PROBE_H

#include "peerd/mesh/transfer.h"

typedef struct probe {
    transfer transfer; /* its `status` is the result; if that is 0, its `fault` says why */
    const node_profile *profile;
    bool pending;
} probe;

/* It keeps all three pointers, and must not move. */
void probe_init(probe *p, const mesh_context *context, const sibling_spec *spec,
                const node_profile *profile);
void probe_free(probe *p);

/* The request starts at the next tick. */
void probe_begin(probe *p);
void probe_tick(probe *p);

/* What the result means, as one of doctor's findings. NULL until there is one. */
json_t *probe_finding(const probe *p, const char *sibling_name);

#endif
