#include <stdlib.h>
#include <sys/param.h>

#include "digest/core/assert.h"
#include "digest/core/mix.h"
#include "digest/lease/state.h"

enum { PING_INTERVAL_MS = 1000 };

bool cd_members_replace(cd_leases *l, const cd_lease_member *members, size_t count)
{
    cd_member *next = calloc(count + 1, sizeof *next);
    if (!next)
        return false;
    for (size_t i = 0; i < count; i++) {
        const cd_member *known = cd_member_find(l, members[i].id);
        if (known)
            next[i] = *known;
        next[i].id = members[i].id;
        next[i].may_own = members[i].may_own;
        next[i].gives_no_copies = members[i].gives_no_copies;
        next[i].is_distant = members[i].is_distant;
    }
    free(l->members);
    l->members = next;
    l->member_count = count;
    return true;
}

cd_member *cd_member_find(const cd_leases *l, cd_node_id id)
{
    for (size_t i = 0; i < l->member_count; i++)
        if (l->members[i].id == id)
            return &l->members[i];
    return NULL;
}

bool cd_member_is_responsive(const cd_leases *l, cd_node_id id)
{
    const cd_member *member = cd_member_find(l, id);
    return member && !member->unresponsive;
}

cd_node_id cd_member_with_low_bits(const cd_leases *l, uint32_t bits)
{
    for (size_t i = 0; i < l->member_count; i++)
        if ((uint32_t)l->members[i].id == bits && !l->members[i].unresponsive &&
            !l->members[i].gives_no_copies)
            return l->members[i].id;
    return 0;
}

static uint64_t weight(cd_node_id id, cd_short_key key)
{
    return cd_mix(cd_mix(id) ^ key);
}

/* Rendezvous hashing: a member that comes or goes moves only its own keys. */
cd_node_id cd_member_owning(const cd_leases *l, cd_short_key key)
{
    cd_node_id owner = l->config.self;
    uint64_t greatest = l->role.owns_nothing ? 0 : weight(owner, key);
    for (size_t i = 0; i < l->member_count; i++) {
        const cd_member *member = &l->members[i];
        const uint64_t candidate = weight(member->id, key);
        if (member->may_own && !member->unresponsive && candidate > greatest) {
            owner = member->id;
            greatest = candidate;
        }
    }
    return owner;
}

size_t cd_member_send(cd_leases *l, cd_node_id to, const cd_lease_message *message)
{
    cd_buf_clear(&l->body);
    cd_lease_encode(message, &l->body);
    if (l->body.failed)
        return 0;
    CD_ASSERT(l->body.len <= CD_LEASE_MAX_BODY_BYTES);
    l->host.send(l->host.context, to, message->type, (cd_span){l->body.data, l->body.len, false});
    l->counters.sent_bytes += l->body.len + CD_LEASE_FRAMING_BYTES;
    return l->body.len + CD_LEASE_FRAMING_BYTES;
}

/* It rises at once and falls slowly, since a timeout that is too short costs origin fetches. */
void cd_member_note_round_trip(cd_member *member, uint64_t round_trip_ms)
{
    member->round_trip_ms = MAX(round_trip_ms, (7 * member->round_trip_ms + round_trip_ms) / 8);
}

static void ping(cd_leases *l, cd_member *member)
{
    member->ping_tag++;
    member->pinged_ms = l->now_ms;
    cd_member_send(l, member->id, &(cd_lease_message){CD_LEASE_PING, .tag = member->ping_tag});
}

void cd_member_note_silence(cd_leases *l, cd_member *member)
{
    l->counters.reply_timeouts++;
    member->unresponsive = true;
    ping(l, member);
    l->next_ping_ms = MIN(l->next_ping_ms, l->now_ms + PING_INTERVAL_MS);
}

/* This is how a member whose every reply comes too late earns a longer timeout. */
void cd_member_receive_pong(cd_leases *l, cd_member *member, uint16_t tag)
{
    if (tag == member->ping_tag)
        cd_member_note_round_trip(member, MIN(l->now_ms - member->pinged_ms, PING_INTERVAL_MS));
}

void cd_members_tick(cd_leases *l)
{
    if (l->now_ms < l->next_ping_ms)
        return;
    l->next_ping_ms = CD_NO_DEADLINE;
    for (size_t i = 0; i < l->member_count; i++) {
        if (l->members[i].unresponsive) {
            ping(l, &l->members[i]);
            l->next_ping_ms = l->now_ms + PING_INTERVAL_MS;
        }
    }
}
