/* The siblings that stay, as a draining node sees them: which holds an object, and which gets it.
 */
#ifndef PEERD_DRAIN_RECIPIENTS_H
#define PEERD_DRAIN_RECIPIENTS_H

#include "peerd/mesh/mesh.h"

typedef struct recipient {
    uint64_t session; /* of its membership, which tells it from all others */
    uint64_t id;
    const sibling *sibling;
    bool can_take; /* or it can only say that it holds an object */

    size_t takes; /* unanswered */
    uint64_t take_bytes;
    uint64_t heard_ms; /* its last answer, or the first take since */
    bool is_silent;
    uint64_t objects;       /* that it holds, as of that answer */
    uint64_t refused_bytes; /* the smallest object that it had no room for, or UINT64_MAX */
} recipient;

typedef struct recipients {
    size_t count;
    recipient at[MAX_SIBLINGS];
} recipients;

/* Call it whenever the channel's members change. It moves the entries. */
void recipients_update(recipients *all, mesh *m);
/* NULL if it has left. */
recipient *recipient_in_session(recipients *all, uint64_t session);

/* The session of one whose digest has the key, or 0. */
uint64_t recipients_find_holder(const recipients *all, const cd_key *key);
/* One that may have room, and if possible none of the `failed` sessions. NULL if there is none. */
recipient *recipients_choose(recipients *all, const cd_key *key, uint64_t bytes,
                             const uint64_t *failed, size_t failures);

/* Marks those that have not answered in the time that their takes should need. */
void recipients_find_silent(recipients *all, uint64_t now_ms);

#endif
