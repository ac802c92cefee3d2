/*
 * A stage that plays one strategy on a mesh of caches. Fetches and messages take time, serving a
 * sibling refreshes the holder's copy, and the keep rule decides what is stored twice. So what the
 * caches hold depends on the strategy, and each result has a mesh of its own.
 */
#ifndef REPLAY_MESH_H
#define REPLAY_MESH_H

#include "digest/replay/sim/request_stream.h"
#include "digest/replay/sim/results.h"

typedef struct mesh mesh;

/* Takes any method but BY_GRID. `r` must outlive the mesh. Free `*out` even if this fails. */
bool mesh_new(result *r, const request_stream *from, mesh **out, cd_error *err);
void mesh_free(mesh *m);

stage_step mesh_step;

/* Completes the fetches in flight, and gives the result its counts and its traffic. */
bool mesh_finish(mesh *m, cd_error *err);

#endif
