/* Who may read this node's objects, and the proofs with which its proxy reads the siblings'. */
#ifndef PEERD_MESH_ADMISSION_H
#define PEERD_MESH_ADMISSION_H

#include "peerd/mesh/sibling.h"
#include "plugin/api/sibling_addresses.h"

/* Zero it, then call gate_open(). It must not move. */
typedef struct gate {
    const mesh_context *mesh;
    plugin_host host; /* only what `addresses` needs */
    sibling_addresses addresses;
    sibling_directory *directory; /* for the plugins, or NULL */
    uint64_t directory_ms;
} gate;

void gate_open(gate *g, const mesh_context *context, const site *where);
void gate_close(gate *g);

/* Appends the value of the reply to `siblings`. The secret part is for a trusted proxy alone. */
void gate_write_directory(gate *g, sibling *const *siblings, size_t count, bool with_secrets,
                          cd_buf *out);
admission_grounds gate_admit(gate *g, sibling *const *siblings, size_t count,
                             const admission_request *request);

/* How this node's proxy may ask that sibling's for the object. */
peerd_offer sibling_offer(const sibling *s, const cd_key *key);
/* Appends it as reply_parse_offer() takes it. */
void offer_write(const peerd_offer *offer, cd_buf *out);

#endif
