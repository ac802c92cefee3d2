/* All the siblings, and the question "who has this?". */
#ifndef PEERD_MESH_MESH_H
#define PEERD_MESH_MESH_H

#include "peerd/mesh/admission.h"
#include "peerd/mesh/channel.h"
#include "peerd/mesh/own_proxy.h"

typedef struct mesh mesh;

/* Keeps the list of siblings in `where` up to date. It connects to none before the first tick. */
mesh *mesh_start(uv_loop_t *loop, const config *c, site *where, cd_error *err);
/* Accepts NULL. */
void mesh_stop(mesh *m);

/* Call it before the first tick, so that discovery can leave this node out. */
void mesh_set_identity(mesh *m, uint64_t epoch, ip_address listening);

void mesh_tick(mesh *m);

/* It lasts as long as the mesh. */
channel *mesh_channel(mesh *m);

/* Follows the settings as they are now. A sibling whose URL is unchanged keeps its copy. */
void mesh_reconfigure(mesh *m);
void mesh_reconnect(mesh *m);

/* Whether every sibling has been tried once, with whatever result. */
bool mesh_has_tried_all(const mesh *m);

/* Selects the siblings whose digests have the key, best first. Returns how many. */
size_t mesh_lookup(mesh *m, const cd_key *key, const sibling_spec *found[MAX_SIBLINGS]);
/* The same, with those whose digests have often been wrong, for a caller that confirms each. */
size_t mesh_lookup_all(mesh *m, const cd_key *key, const sibling_spec *found[MAX_SIBLINGS]);
void mesh_note_outcome(mesh *m, slice name, bool hit);
/* Its proxy was slow or unreachable. */
void mesh_note_failure(mesh *m, slice name);
/* How many siblings are likely to follow this node's digest. */
size_t mesh_reader_count(const mesh *m);

const node_profile *mesh_own_profile(const mesh *m);
void mesh_set_draining(mesh *m, bool draining);
/* The caller owns the part, and removes it before it changes or goes. Both may be repeated. */
void mesh_add_proxy_part(mesh *m, proxy_part *part);
void mesh_remove_proxy_part(mesh *m, proxy_part *part);
void mesh_declare_proxy(mesh *m, peerd_proxy kind, unsigned features);

/* As the functions of admission.h. */
void mesh_write_directory(mesh *m, bool with_secrets, cd_buf *out);
admission_grounds mesh_admit(mesh *m, const admission_request *request);
peerd_offer mesh_offer(const mesh *m, const sibling_spec *spec, const cd_key *key);

/*
 * Asks the siblings for their status, and probes their proxies. Without `asks_now` it rests between
 * rounds. Returns how many have yet to answer, in their `inquiry` or their `probe`.
 */
size_t mesh_inquire(mesh *m, bool asks_now);

/* As sibling_name(). */
const char *mesh_name_of(const mesh *m, const sibling_spec *spec);

/* Both give NULL if there is none. The second takes either of a sibling's names. */
sibling *mesh_sibling_at(const mesh *m, size_t i);
sibling *mesh_sibling_named(const mesh *m, slice name);

#endif
