/* Siblings from a DNS name, such as a Kubernetes headless service's, looked up again and again. */
#ifndef PEERD_MESH_DISCOVERY_H
#define PEERD_MESH_DISCOVERY_H

#include "peerd/mesh/sibling.h"

typedef struct discovery discovery;

/* `pattern` is a sibling with no name, whose URL has the name to look up. NULL when out of memory.
 */
discovery *discovery_new(const mesh_context *context, const sibling_spec *pattern);
void discovery_free(discovery *d);

sibling_spec *discovery_pattern(discovery *d);

/* Looks the name up when it is time to, and says whether an answer has come since the last call. */
bool discovery_tick(discovery *d);
bool discovery_has_answered(const discovery *d);

/* Appends a sibling for each address that is not this node's, named after the address. */
void discovery_list(const discovery *d, sibling_list *siblings);

#endif
