/* All that the relay tells its host. */
#include "digest/core/mix.h"
#include "digest/purge/state.h"

static cd_span scratch_of(const cd_relay *r)
{
    return (cd_span){r->scratch.data, r->scratch.len, false};
}

bool cd_relay_transmit(cd_relay *r, cd_node_id to, const cd_relay_message *message)
{
    cd_buf_clear(&r->scratch);
    cd_relay_encode(message, &r->scratch);
    if (r->scratch.failed)
        return false;
    return r->host.send(r->host.context, to, message->type, scratch_of(r));
}

void cd_relay_write(cd_relay *r, const cd_relay_message *entry, cd_relay_saver *save, void *context)
{
    if (!save)
        return;
    cd_buf_clear(&r->scratch);
    cd_buf_put_uint(&r->scratch, entry->type, 1);
    cd_relay_encode(entry, &r->scratch);
    if (!r->scratch.failed)
        save(context, scratch_of(r));
}

void cd_relay_hold(const cd_relay *r, const cd_purge_record *record)
{
    const uint32_t tag = (uint32_t)cd_mix(record->log_id + record->sequence) | 1;
    if (record->kind == CD_PURGE_URL)
        r->host.hold(r->host.context, cd_record_text(record), record->time_ms, tag);
}
