#include "digest/lease/leases.h"

#include <stdlib.h>
#include <sys/param.h>

#include "digest/lease/state.h"

/* Old entries are removed in batches, at most this late. */
enum { SWEEP_DELAY_MS = 1000 };

cd_lease_config cd_leases_defaults(void)
{
    return (cd_lease_config){.reply_ms = 250, .remember_ms = 120000, .max_keys = 1 << 16};
}

cd_leases *cd_leases_new(const cd_lease_config *config, const cd_lease_host *host)
{
    cd_leases *l = calloc(1, sizeof *l);
    if (!l)
        return NULL;
    l->config = *config;
    l->host = *host;
    l->next_ping_ms = CD_NO_DEADLINE;
    l->next_ask_due_ms = CD_NO_DEADLINE;
    cd_owner_init(l);
    cd_holder_init(l);
    return l;
}

void cd_leases_free(cd_leases *leases)
{
    if (!leases)
        return;
    cd_asker_free(leases);
    cd_holder_free(leases);
    cd_lru_free(&leases->grants);
    cd_buf_free(&leases->body);
    free(leases->members);
    free(leases);
}

static void set_time(cd_leases *l, uint64_t now_ms)
{
    l->now_ms = MAX(l->now_ms, now_ms);
}

bool cd_leases_set_members(cd_leases *leases, const cd_lease_member *members, size_t count,
                           uint64_t now_ms)
{
    set_time(leases, now_ms);
    if (!cd_members_replace(leases, members, count))
        return false;
    cd_asker_review(leases);
    return true;
}

void cd_leases_set_role(cd_leases *leases, cd_lease_role role)
{
    leases->role = role;
}

cd_lease_ask *cd_leases_acquire(cd_leases *leases, const cd_lease_request *request, uint64_t now_ms)
{
    set_time(leases, now_ms);
    return cd_asker_start(leases, request);
}

void cd_leases_cancel(cd_leases *leases, cd_lease_ask *ask, uint64_t now_ms)
{
    set_time(leases, now_ms);
    cd_asker_cancel(leases, ask);
}

uint32_t cd_leases_longest_wait_ms(const cd_leases *leases)
{
    return cd_asker_longest_wait_ms(leases);
}

void cd_leases_stored(cd_leases *leases, const cd_key *key, uint64_t fresh_ms, uint64_t now_ms)
{
    set_time(leases, now_ms);
    cd_holder_stored(leases, key, fresh_ms);
}

void cd_leases_removed(cd_leases *leases, const cd_key *key, uint64_t now_ms)
{
    set_time(leases, now_ms);
    cd_holder_removed(leases, key);
}

void cd_leases_report(cd_leases *leases, const cd_key *key, cd_fetch_event event, uint64_t now_ms)
{
    set_time(leases, now_ms);
    if (leases->config.collapse_ms > 0)
        cd_holder_report(leases, key, event);
}

uint64_t cd_leases_origin_failed_ms(const cd_leases *leases)
{
    return leases->origin_failed_ms;
}

bool cd_leases_is_fetching(const cd_leases *leases, const cd_key *key)
{
    return cd_lru_find(&leases->fetching, cd_shorten(key)) ||
           cd_lru_find(&leases->streaming, cd_shorten(key));
}

bool cd_leases_is_awaited(const cd_leases *leases, const cd_key *key)
{
    return cd_holder_is_awaited(leases, key);
}

size_t cd_leases_unfinished_fetches(const cd_leases *leases, uint64_t began_by_ms)
{
    return cd_holder_unfinished_fetches(leases, began_by_ms);
}

static void dispatch(cd_leases *l, cd_member *from, const cd_lease_message *message, size_t bytes)
{
    switch (message->type) {
    case CD_LEASE_CLAIM:
    case CD_LEASE_RECLAIM: {
        const cd_lease_message reply = cd_owner_decide(l, from->id, message);
        cd_member_send(l, from->id, &reply);
        break;
    }
    case CD_LEASE_RENEW:
        cd_owner_renew(l, from->id, message);
        break;
    case CD_LEASE_CONFIRM:
    case CD_LEASE_QUERY:
        cd_holder_answer(l, from->id, message);
        break;
    case CD_LEASE_PING:
        cd_member_send(l, from->id, &(cd_lease_message){CD_LEASE_PONG, .tag = message->tag});
        break;
    /* Only a reply, however late, shows that both directions work. */
    case CD_LEASE_PONG:
        from->unresponsive = false;
        cd_member_receive_pong(l, from, message->tag);
        break;
    case CD_LEASE_GRANT:
    case CD_LEASE_REFER:
    case CD_LEASE_WAIT:
    case CD_LEASE_HAVE:
    case CD_LEASE_STALE:
    case CD_LEASE_LACK:
    case CD_LEASE_EXPIRED:
    case CD_LEASE_UNCACHEABLE:
        from->unresponsive = false;
        cd_asker_receive(l, from, message, bytes);
        break;
    }
}

void cd_leases_receive(cd_leases *leases, cd_node_id from, unsigned type, cd_span body,
                       uint64_t now_ms)
{
    set_time(leases, now_ms);
    const size_t bytes = body.len + CD_LEASE_FRAMING_BYTES;
    leases->counters.received_bytes += bytes;
    cd_member *member = cd_member_find(leases, from);
    if (!member || type >= CD_LEASE_MESSAGE_TYPES)
        return;
    cd_lease_message message;
    if (cd_lease_decode(type, body, &message))
        dispatch(leases, member, &message, bytes);
    else
        leases->counters.bad_messages++;
}

uint64_t cd_leases_deadline_ms(const cd_leases *leases)
{
    const uint64_t lifetime_ms = (uint64_t)leases->config.remember_ms + SWEEP_DELAY_MS;
    const uint64_t deadlines_ms[] = {
        leases->next_ask_due_ms,
        leases->next_ping_ms,
        cd_holder_deadline_ms(leases),
        cd_lru_next_expiry_ms(&leases->grants, lifetime_ms),
        cd_lru_next_expiry_ms(&leases->finished, lifetime_ms),
    };
    uint64_t earliest_ms = CD_NO_DEADLINE;
    for (size_t i = 0; i < sizeof deadlines_ms / sizeof *deadlines_ms; i++)
        earliest_ms = MIN(earliest_ms, deadlines_ms[i]);
    return earliest_ms;
}

void cd_leases_tick(cd_leases *leases, uint64_t now_ms)
{
    set_time(leases, now_ms);
    if (leases->now_ms >= leases->next_ask_due_ms)
        cd_asker_review(leases);
    cd_members_tick(leases);
    cd_holder_tick(leases);
    cd_lru_expire(&leases->grants, leases->config.remember_ms, leases->now_ms);
    cd_lru_expire(&leases->finished, leases->config.remember_ms, leases->now_ms);
}

cd_lease_counters cd_leases_counters(const cd_leases *leases)
{
    cd_lease_counters counters = leases->counters;
    counters.keys = leases->grants.count + leases->fetching.count + leases->streaming.count +
                    leases->finished.count;
    for (size_t i = 0; i < leases->member_count; i++)
        counters.members += !leases->members[i].unresponsive;
    return counters;
}
