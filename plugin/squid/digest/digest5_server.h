/*
 * Serves this node's keys as a version 5 digest, to a stock Squid's digest-url=.
 *
 * A small digest is built for each request. A large one is built in batches, once a minute, and
 * only while a stock Squid is a sibling or has requested it within the last hour.
 */
#ifndef PLUGIN_SQUID_DIGEST_DIGEST5_SERVER_H
#define PLUGIN_SQUID_DIGEST_DIGEST5_SERVER_H

#include "plugin/api/plugin.h"

/* Set `host`, and leave the rest zero. */
typedef struct digest5_server {
    const plugin_host *host;
    struct finished_digest *ready; /* NULL if there is none */
    cd_buf growing;
    unsigned next_shard;
    uint64_t next_build_ms;
    uint64_t wanted_until_ms;
} digest5_server;

void digest5_serve(digest5_server *s, route_reply *reply);
/* Does a batch of work, and says whether more remains. */
bool digest5_server_poll(digest5_server *s);
void digest5_server_free(digest5_server *s);

#endif
