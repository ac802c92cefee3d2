/*
 * One request for a sibling's status, made only when somebody looks at the mesh. Every release
 * serves that route, and it needs no secret, so a node with the wrong secret can still say so.
 */
#ifndef PEERD_MESH_INQUIRY_H
#define PEERD_MESH_INQUIRY_H

#include "peerd/mesh/transfer.h"

typedef struct inquiry {
    transfer transfer; /* its `fault` says why there is no summary */
    cd_buf body;
    bool pending;
    json_t *summary; /* of the last answer, as summary_of() gives it; or NULL */
} inquiry;

/* It keeps both pointers, and must not move. */
void inquiry_init(inquiry *q, const mesh_context *context, const sibling_spec *spec);
void inquiry_free(inquiry *q);

/* Forgets the last answer. The request starts at the next tick. */
void inquiry_begin(inquiry *q);
/* Says whether it started the request. */
bool inquiry_tick(inquiry *q);

/* False until there has been an answer or a failure. */
bool inquiry_has_result(const inquiry *q);

#endif
