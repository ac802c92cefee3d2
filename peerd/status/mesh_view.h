/* This node and its siblings, each as it reports itself (doc/operating.md). */
#ifndef PEERD_STATUS_MESH_VIEW_H
#define PEERD_STATUS_MESH_VIEW_H

#include "peerd/status/status.h"

/*
 * Has the siblings asked, as mesh_inquire() does, and gives what is known so far. Call it again
 * while its "pending" is above 0. NULL when out of memory.
 */
json_t *mesh_view_json(const status_sources *s, bool asks_now);

#endif
