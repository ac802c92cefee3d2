/* All the siblings, and the question "who has this?". */
#ifndef PEERD_MESH_MESH_H
#define PEERD_MESH_MESH_H

#include "peerd/mesh/sibling.h"

mesh *mesh_start(node *n, cd_error *err);
/* Accepts NULL. */
void mesh_stop(mesh *m);

void mesh_tick(mesh *m);

/* Follows the settings as they are now. A sibling whose URL is unchanged keeps its copy. */
void mesh_reconfigure(mesh *m);
void mesh_reconnect(mesh *m);

/* Whether every sibling has been tried once, with whatever result. */
bool mesh_is_settled(const mesh *m);

size_t mesh_lookup(mesh *m, const cd_key *key, const sibling_spec *found[MAX_SIBLINGS]);
void mesh_note_outcome(mesh *m, slice name, bool hit);

/* Both give NULL if there is none. */
sibling *mesh_sibling_at(const mesh *m, size_t i);
sibling *mesh_sibling_named(const mesh *m, slice name);

#endif
