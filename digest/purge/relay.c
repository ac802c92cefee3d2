#include "digest/purge/relay.h"

#include <stdlib.h>

#include "digest/purge/state.h"

cd_relay *cd_relay_new(const cd_relay_config *config, const cd_relay_host *host, cd_moment now)
{
    cd_relay *r = calloc(1, sizeof *r);
    if (!r)
        return NULL;
    r->config = *config;
    r->host = *host;
    r->started = now;
    cd_log_set_seed(r, config->seed);
    return r;
}

void cd_relay_free(cd_relay *relay)
{
    if (!relay)
        return;
    cd_purge_queue_free(&relay->log);
    cd_purge_queue_free(&relay->inbox);
    cd_buf_free(&relay->scratch);
    free(relay->followers);
    free(relay);
}

void cd_relay_receive(cd_relay *relay, cd_node_id from, unsigned type, cd_span body, cd_moment now)
{
    if (type >= CD_RELAY_MESSAGE_TYPES)
        return; /* of a later release */
    cd_relay_message message;
    if (!cd_relay_decode(type, body, &message))
        relay->counters.bad_messages++;
    else if (type == CD_RELAY_FOLLOW || type == CD_RELAY_ACK || type == CD_RELAY_RESULT)
        cd_log_receive(relay, from, &message, now);
    else
        cd_inbox_receive(relay, from, &message, now);
}

void cd_relay_send(cd_relay *relay, cd_moment now)
{
    cd_inbox_acknowledge(relay);
    cd_log_send(relay, now);
    cd_saved_tick(relay, now);
}

cd_relay_counters cd_relay_count(const cd_relay *relay)
{
    cd_relay_counters counters = relay->counters;
    counters.log_bytes = cd_purge_queue_bytes_from(&relay->log, 0);
    counters.pending = relay->inbox.count;
    return counters;
}
