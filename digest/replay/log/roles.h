/* What a field means, told by its name. CSV, JSON, W3C and format strings share the names. */
#ifndef REPLAY_ROLES_H
#define REPLAY_ROLES_H

#include "cabdigest/error.h"
#include "digest/replay/log/scan.h"

typedef enum role {
    ROLE_NONE,
    ROLE_URL, /* or a key, or a whole request line */
    ROLE_QUERY,
    ROLE_HOST,
    ROLE_TIME,
    ROLE_DATE,
    ROLE_METHOD,
    ROLE_STATUS,
    ROLE_SIZE,
    ROLE_CLIENT,
    ROLE_LOGGER, /* which part of Caddy wrote the record */
    ROLES
} role;

/* Where several fields could play a role, the highest `rank` does. */
typedef struct meaning {
    uint8_t role;
    uint8_t rank;
    bool may_be_client; /* "host" is the server to nginx, and the client to Fluentd */
} meaning;

/* The user's choices, which borrow their text. */
typedef struct field_names {
    slice chosen[ROLES]; /* "-" for none at all */
    bool found[ROLES];   /* field_names_lookup() has met the chosen name */
} field_names;

const char *role_name(role r);

/* Takes ROLE=NAME. The error continues a sentence that quotes it. */
bool field_names_choose(field_names *names, const char *choice, cd_error *err);

/*
 * Case, punctuation and a unit in brackets make no difference to a name. A nested field has dots
 * in its name, and is known by all of it or, less surely, by its last part.
 */
meaning field_names_lookup(field_names *names, slice name);

#endif
