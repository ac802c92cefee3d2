/*
 * What a plugin could not share, counted by reason. Its `status` puts the counts in its object.
 * From there peerd makes the metrics, and `digestctl doctor` reports large counts with their fixes.
 */
#ifndef PLUGIN_API_REASONS_H
#define PLUGIN_API_REASONS_H

#include <jansson.h>
#include <stdint.h>

typedef enum unshared_kind {
    NOT_ADVERTISED, /* the proxy cached it, and the digest leaves it out */
    NOT_FETCHED,    /* a sibling was selected, and the proxy did not get the object from it */
    UNSHARED_KINDS,
} unshared_kind;

/* A table ends with an entry that has no name. */
typedef struct unshared_reason {
    const char *name; /* a JSON key and a metric's label: "set_cookie" */
    const char *text; /* ends "12 of 40 cached objects were not advertised: " */
    const char *fix;  /* NULL if this is as it should be, so that doctor finds no fault */
} unshared_reason;

/*
 * Adds a table to a plugin's status object. `counts[i]` belongs to `reasons[i]`. `total` counts the
 * shared as well as the unshared. The counts are exported as counters.
 */
void reasons_report(json_t *status, unshared_kind kind, const unshared_reason *reasons,
                    const uint64_t *counts, uint64_t total);

/* The kind's key in the status, and its metric's name. */
const char *reasons_key(unshared_kind kind);

/* The reason's object in a plugin's status object, or NULL. */
const json_t *reasons_find(const json_t *status, unshared_kind kind, const char *name);

/*
 * Gives each reason its "objects_since" it was last counted, so that doctor sees that a fix worked.
 * `seen` is an object that the caller keeps from one call to the next.
 */
void reasons_track(const char *plugin_name, json_t *status, json_t *seen);

/* Appends a finding for each large count in a plugin's status object. */
void reasons_diagnose(const char *plugin_name, const json_t *status, json_t *findings);

#endif
