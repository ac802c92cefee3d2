/* What the view of the mesh keeps of a node's status, which may be of any release, or nonsense. */
#ifndef PEERD_MESH_SUMMARY_H
#define PEERD_MESH_SUMMARY_H

#include <jansson.h>

/*
 * NULL if that is no peerd's status. Text comes out as short, printable ASCII, and numbers as
 * counts. Beside the fields of doc/operating.md it has "epoch", and "follows": the siblings'
 * epochs as keys, or null unless all are known.
 */
json_t *summary_of(const json_t *status);

/* The "savings" of doc/operating.md, from the counters of a status. */
json_t *summary_savings(const json_t *status);

/* The same for several nodes, from an array of their "savings" and nulls. */
json_t *summary_total(const json_t *each);

#endif
