/* The values that tell about caching: hit or miss, Cache-Control, lifetimes and response times. */
#ifndef REPLAY_CACHING_H
#define REPLAY_CACHING_H

#include "digest/replay/log/fields/cacheability.h"
#include "digest/replay/log/fields/roles.h"

/*
 * Takes any proxy's word for what it did, such as TCP_MEM_HIT, "Miss from cloudfront" or PASS.
 * False if it is not such a word. Some, such as ERROR, are known and yet tell nothing.
 */
bool caching_read_status(slice text, caching *out);

/* Takes 1, 0, true, false, yes or no. */
bool caching_read_flag(slice text, bool *flag);

/* Takes a response's Cache-Control, as a shared cache would. False if it has no known directive. */
bool caching_read_control(slice text, caching *out);

/* Takes Expires, which counts only if nothing else has given a lifetime or forbidden caching. */
void caching_read_expires(slice text, uint64_t now_ms, caching *out);

/* Takes a number, perhaps with its own unit, or nginx's list of them, which is summed. */
bool caching_read_duration(slice text, field_unit unit, double *ms);

void caching_set_lifetime(caching *out, double seconds);

static inline void caching_set_origin_ms(caching *out, uint64_t ms)
{
    out->origin_ms = (uint16_t)(ms < 1 ? 1 : ms < UINT16_MAX ? ms : UINT16_MAX);
}

/* A hit shows that the response was cacheable, whatever its headers say, and took no origin time.
 */
static inline void caching_settle(caching *c)
{
    if (c->cache_status == CACHE_STATUS_HIT) {
        c->cacheable = c->cacheable == CACHEABLE_NO ? CACHEABLE_DESPITE_HEADERS : CACHEABLE_YES;
        c->origin_ms = 0;
    }
    if (c->cacheable == CACHEABLE_NO)
        c->lifetime_s = 0;
}

#endif
