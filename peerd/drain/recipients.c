#include "peerd/drain/recipients.h"

#include <math.h>
#include <sys/param.h>

#include "digest/core/mix.h"

enum { SILENCE_MS = 5000, SLOWEST_BYTES_PER_MS = 1000 };

recipient *recipient_in_session(recipients *all, uint64_t session)
{
    for (size_t i = 0; i < all->count; i++)
        if (all->at[i].session == session)
            return &all->at[i];
    return NULL;
}

/* A release from before profiles would not answer at all. */
void recipients_update(recipients *all, mesh *m)
{
    recipients before = *all;
    all->count = 0;
    const channel_member *member;
    for (size_t i = 0; (member = channel_member_at(mesh_channel(m), i)); i++) {
        const sibling *s = mesh_sibling_named(m, slice_of(member->sibling->name));
        if (!s || !sibling_shares(s) || s->profile.draining || !s->profile.version[0])
            continue;
        const recipient *known = recipient_in_session(&before, member->session);
        recipient *r = &all->at[all->count++];
        *r = known ? *known : (recipient){member->session, member->id, .refused_bytes = UINT64_MAX};
        r->sibling = s;
        r->can_take =
            s->profile.features & PEERD_HANDOVER && s->profile.proxy == mesh_own_profile(m)->proxy;
    }
}

uint64_t recipients_find_holder(const recipients *all, const cd_key *key)
{
    for (const recipient *r = all->at; r < all->at + all->count; r++)
        if (r->sibling->follower->test(r->sibling, key))
            return r->session;
    return 0;
}

static bool is_among(const recipient *r, const uint64_t *sessions, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (sessions[i] == r->session)
            return true;
    return false;
}

/*
 * Weighted rendezvous hashing, so that two nodes that drain at once mostly choose the same one. The
 * emptier a sibling is than the fullest, the more it gets: in a rollout, most goes to the new node.
 */
static double score(const recipient *r, const cd_key *key, uint64_t most_objects)
{
    const double weight = (double)(most_objects - r->objects) + (double)most_objects / 8 + 1;
    const double uniform = ((double)(cd_mix(r->id ^ cd_key_half(key, 1)) >> 12) + 0.5) / 0x1p52;
    return weight / -log(uniform);
}

static bool is_better(const recipient *a, const recipient *b, const cd_key *key,
                      uint64_t most_objects)
{
    if (a->sibling->rank.cost != b->sibling->rank.cost)
        return a->sibling->rank.cost < b->sibling->rank.cost;
    return score(a, key, most_objects) > score(b, key, most_objects);
}

recipient *recipients_choose(recipients *all, const cd_key *key, uint64_t bytes,
                             const uint64_t *failed, size_t failures)
{
    uint64_t most_objects = 0;
    for (const recipient *r = all->at; r < all->at + all->count; r++)
        most_objects = MAX(most_objects, r->objects);
    recipient *untried = NULL;
    recipient *tried = NULL;
    for (recipient *r = all->at; r < all->at + all->count; r++) {
        if (!r->can_take || r->is_silent || bytes >= r->refused_bytes)
            continue;
        recipient **best = is_among(r, failed, failures) ? &tried : &untried;
        if (!*best || is_better(r, *best, key, most_objects))
            *best = r;
    }
    return untried ? untried : tried;
}

void recipients_find_silent(recipients *all, uint64_t now_ms)
{
    for (recipient *r = all->at; r < all->at + all->count; r++)
        r->is_silent |= r->takes > 0 &&
                        now_ms >= r->heard_ms + SILENCE_MS + r->take_bytes / SLOWEST_BYTES_PER_MS;
}
