/*
 * Requests for which a sibling said HIT by ICP and then refused, mostly for another variant.
 *
 * Squid does not store what it fetches after such a refusal, so each later request would go the
 * same way. The next request for that variant therefore skips the siblings, and is stored.
 */
#ifndef PLUGIN_SQUID_FEED_REFUSALS_H
#define PLUGIN_SQUID_FEED_REFUSALS_H

#include "plugin/squid/log/access_log.h"

enum { REFUSAL_SETS = 256, REFUSALS_PER_SET = 8 };

typedef struct squid_refusal {
    cd_key key;
    uint64_t variant;
    uint64_t mask;     /* the bits of `variant` that the response varies on */
    uint64_t until_ms; /* Unix time */
} squid_refusal;

/* A set-associative cache. All zeros is an empty one. */
typedef struct squid_refusals {
    squid_refusal sets[REFUSAL_SETS][REFUSALS_PER_SET];
} squid_refusals;

void squid_refusals_add(squid_refusals *table, const squid_request *r, const cd_key *key);
/* Squid has stored the response to this request. */
void squid_refusals_clear(squid_refusals *table, const squid_request *r, const cd_key *key);
bool squid_refusals_has(const squid_refusals *table, const cd_key *key, uint64_t variant,
                        uint64_t now_ms);

#endif
