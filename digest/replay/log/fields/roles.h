/* What a field means, told by its name. CSV, JSON, W3C and format strings share the names. */
#ifndef REPLAY_ROLES_H
#define REPLAY_ROLES_H

#include "cabdigest/error.h"
#include "digest/replay/log/fields/scan.h"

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

    /* A line that lacks the roles from here on is still whole. */
    ROLE_RANGE,
    ROLE_RANGE_START,
    ROLE_RANGE_END,
    ROLE_CACHE, /* hit or miss */
    ROLE_CACHEABLE,
    ROLE_CACHE_CONTROL,
    ROLE_EXPIRES,
    ROLE_TTL,
    ROLE_ORIGIN_TIME,
    ROLE_REQUEST_ID,
    ROLES,
    FIRST_OPTIONAL_ROLE = ROLE_RANGE
} role;

#define ROLE_BIT(r) (UINT32_C(1) << (r))

typedef enum field_unit {
    UNIT_PLAIN, /* bytes or seconds */
    UNIT_MS,
    UNIT_US,
    UNIT_NS,
    UNIT_W3C, /* seconds with a decimal point, as the standard has it, and else IIS's ms */
    UNIT_KB,
    UNIT_MB,
    UNIT_KIB,
    UNIT_MIB,
} field_unit;

/* What a name tells beyond the role. */
typedef enum field_quirk {
    QUIRK_NONE,
    QUIRK_BARE_HOST,   /* the site to nginx, the client to Fluentd, the machine to Logstash */
    QUIRK_SERVICE,     /* lancache's name for a group of hosts; its keys have no query */
    QUIRK_FORWARDED,   /* a client that only some requests name */
    QUIRK_TIME_LEFT,   /* a TTL that counts down, and so is the lifetime only on a miss */
    QUIRK_TOTAL_TIME,  /* the whole request's time, which is the origin's only on a miss */
    QUIRK_CADDY_TOTAL, /* the same, under a name whose unit is known only for Caddy */
} field_quirk;

enum { RANK_WEAKEST = 1, RANK_TYPICAL_BONUS = 1000, RANK_CHOSEN = 10000 };

/* Where several fields could play a role, the highest `rank` does. */
typedef struct meaning {
    uint16_t rank;
    uint8_t role;
    uint8_t unit;
    uint8_t quirk;
    uint8_t field; /* its index in field_names.fields, or 0 */
    bool guessed;  /* from a value, since the field has no name */
    bool is_list;  /* a JSON array may hold it, as Caddy writes headers */
} meaning;

enum { MAX_KNOWN_FIELDS = 96, FIELD_NAME_BYTES = 64 };

typedef struct known_field {
    char name[FIELD_NAME_BYTES];
    meaning meaning; /* by its name at first; survey.h corrects it by its values */
} known_field;

/* The user's choices, which borrow their text, and the fields with a role that a file has shown. */
typedef struct field_names {
    slice chosen[ROLES]; /* "-" for none at all */
    bool found[ROLES];   /* field_names_lookup() has met the chosen name */
    bool has_shipper;    /* a field that Logstash, Beats, Vector or Splunk adds */
    bool has_ident;      /* the Common Log Format's second field, whose first is called "host" */
    size_t count;
    known_field fields[MAX_KNOWN_FIELDS + 1]; /* from 1 */
} field_names;

const char *role_name(role r);

/* Takes ROLE=NAME. The error continues a sentence that quotes it. */
bool field_names_choose(field_names *names, const char *choice, cd_error *err);

/* The roles that the user has turned off, as ROLE_BITs. */
uint32_t field_names_ignored(const field_names *names);

/*
 * Case and punctuation make no difference to a name, and it may end in a unit. A nested field has
 * dots in its name, and is known by all of it or, less surely, by its last parts.
 */
meaning field_names_lookup(field_names *names, slice name);

/* The same by the name alone, for text that may not be a field's name. */
role field_names_role(const field_names *names, slice name);

/* Lists a field under `name`, unless it is listed already. Returns the listed meaning. */
meaning field_names_add(field_names *names, slice name, meaning m);

#endif
