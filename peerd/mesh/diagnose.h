/* The mesh's findings for `digestctl doctor`: who may read objects, and who gives none. */
#ifndef PEERD_MESH_DIAGNOSE_H
#define PEERD_MESH_DIAGNOSE_H

#include "peerd/mesh/mesh.h"

void mesh_diagnose(const mesh *m, const config *c, json_t *findings);

#endif
