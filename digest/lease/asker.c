/*
 * An ask has one request outstanding at a time. It confirms the digests' candidates in turn, then
 * claims the key from its owner, and queries the holder that the owner refers to. If that holder
 * cannot supply the object, it claims again.
 *
 * Functions that may answer an ask, and so free it, return whether it is still pending.
 */
#include <stdlib.h>
#include <sys/param.h>

#include "digest/core/assert.h"
#include "digest/lease/state.h"

enum {
    MAX_CLAIMS = 5,
    MAX_WAITS = 2, /* so that nodes do not queue one behind another at a failing origin */
    REPLIES_WITHOUT_COLLAPSE = 4,
    CONFIRM_BYTES = 24, /* with a LACK */
    CLAIM_BYTES = 16,   /* with a GRANT */
    MAX_RESERVE_BYTES = 1024,
};

struct cd_lease_ask {
    cd_key key;
    void *cookie;
    cd_barrier barrier;
    bool confirm_only;
    uint64_t deadline_ms;
    int64_t allowance_bytes;

    cd_node_id candidates[CD_LEASE_MAX_CANDIDATES];
    size_t candidate_count;
    size_t next_candidate;
    cd_recent_answer undelivered; /* the last answer, if the proxy came back from it */

    unsigned claims;
    bool referred;
    uint8_t generation; /* of the last referral */
    unsigned waits;
    uint64_t first_wait_ms;
    bool timed_out;

    /* The outstanding request. */
    cd_node_id asked; /* 0 if there is none */
    cd_lease_type sent;
    uint16_t tag;
    bool waiting; /* the reply was WAIT */
    uint64_t sent_ms;
    uint64_t reply_due_ms;

    LIST_ENTRY(cd_lease_ask) link;
};

uint32_t cd_asker_longest_wait_ms(const cd_leases *l)
{
    if (l->config.collapse_ms > 0)
        return l->config.collapse_ms;
    return REPLIES_WITHOUT_COLLAPSE * l->config.reply_ms;
}

static cd_recent_answer *recent_answer(cd_leases *l, const cd_key *key)
{
    return &l->recent_answers[cd_shorten(key) % CD_LEASE_RECENT_ANSWERS];
}

static bool is_claiming(const cd_lease_ask *ask)
{
    return ask->asked != 0 && (ask->sent == CD_LEASE_CLAIM || ask->sent == CD_LEASE_RECLAIM);
}

/* A reply that comes after this is ignored. */
static void forget_request(cd_leases *l, cd_lease_ask *ask)
{
    if (ask->asked != 0)
        l->by_tag[ask->tag % CD_LEASE_MAX_ASKS] = NULL;
    ask->asked = 0;
}

static void abandon_request(cd_leases *l, cd_lease_ask *ask)
{
    if (is_claiming(ask))
        cd_holder_end_claim(l, &ask->key, false);
    forget_request(l, ask);
}

void cd_asker_cancel(cd_leases *l, cd_lease_ask *ask)
{
    abandon_request(l, ask);
    if (ask->waits > 0)
        l->counters.waited_ms += l->now_ms - ask->first_wait_ms;
    l->counters.wait_timeouts += ask->timed_out;
    l->credit_bytes = MIN(l->credit_bytes + ask->allowance_bytes, CD_LEASE_BURST_BYTES);
    l->counters.pending_requests--;
    LIST_REMOVE(ask, link);
    free(ask);
}

void cd_asker_free(cd_leases *l)
{
    for (cd_lease_ask *ask = LIST_FIRST(&l->asks); ask;) {
        cd_lease_ask *next = LIST_NEXT(ask, link);
        free(ask);
        ask = next;
    }
}

static bool answer(cd_leases *l, cd_lease_ask *ask, cd_lease_answer given)
{
    if (given.sibling_count > 0)
        *recent_answer(l, &ask->key) =
            (cd_recent_answer){cd_shorten(&ask->key), given.siblings[0], ask->sent_ms};
    l->host.answer(l->host.context, ask->cookie, &given);
    cd_asker_cancel(l, ask);
    return false;
}

static bool answer_origin(cd_leases *l, cd_lease_ask *ask)
{
    return answer(l, ask, (cd_lease_answer){0});
}

static bool answer_granted(cd_leases *l, cd_lease_ask *ask)
{
    const cd_key key = ask->key;
    if (cd_holder_is_fetching(l, &key)) { /* two misses of this node claimed it together */
        cd_holder_end_claim(l, &key, false);
        return answer_origin(l, ask);
    }
    cd_holder_end_claim(l, &key, true);
    l->counters.granted++;
    answer(l, ask, (cd_lease_answer){.leased = true});
    cd_holder_announce_early_waiters(l, &key);
    return false;
}

static void charge(cd_leases *l, cd_lease_ask *ask, size_t bytes)
{
    const int64_t own_bytes = MIN(ask->allowance_bytes, (int64_t)bytes);
    ask->allowance_bytes -= own_bytes;
    l->credit_bytes -= (int64_t)bytes - own_bytes;
}

/* The steps of a lease may run into debt. Confirming a further candidate may not. */
static bool may_continue(const cd_leases *l, const cd_lease_ask *ask)
{
    return ask->allowance_bytes >= CLAIM_BYTES || l->credit_bytes > -CD_LEASE_BURST_BYTES;
}

static bool may_confirm(const cd_leases *l, const cd_lease_ask *ask)
{
    /* A reserve builds up for the steps that cannot be foreseen, so that debt stays rare. */
    const int64_t reserve_bytes = (int64_t)MIN(l->counters.requests / 4, MAX_RESERVE_BYTES);
    const int64_t needed_bytes = CONFIRM_BYTES + CLAIM_BYTES + reserve_bytes;
    return ask->allowance_bytes == CD_LEASE_BYTES_PER_MISS ||
           ask->allowance_bytes + l->credit_bytes >= needed_bytes;
}

static bool send_request(cd_leases *l, cd_lease_ask *ask, cd_node_id to, cd_lease_message request)
{
    const cd_member *member = cd_member_find(l, to);
    CD_ASSERT(member && ask->asked == 0 && l->counters.pending_requests <= CD_LEASE_MAX_ASKS);
    do
        l->last_tag++;
    while (l->by_tag[l->last_tag % CD_LEASE_MAX_ASKS]);
    l->by_tag[l->last_tag % CD_LEASE_MAX_ASKS] = ask;
    request.tag = l->last_tag;

    /* A silent member must be found out while there is still time to ask another. */
    const uint64_t timeout_ms =
        MIN(l->config.reply_ms + 2 * member->round_trip_ms, cd_asker_longest_wait_ms(l) / 2 + 1);
    ask->asked = to;
    ask->sent = request.type;
    ask->tag = request.tag;
    ask->waiting = false;
    ask->sent_ms = l->now_ms;
    ask->reply_due_ms = l->now_ms + timeout_ms;
    l->next_ask_due_ms = MIN(l->next_ask_due_ms, MIN(ask->reply_due_ms, ask->deadline_ms));
    charge(l, ask, cd_member_send(l, to, &request));
    return true;
}

/* Queries the holder that the owner named. False if it is no use to this node. */
static bool follow_referral(cd_leases *l, cd_lease_ask *ask, const cd_lease_message *referral)
{
    cd_holder_end_claim(l, &ask->key, false);
    ask->referred = true;
    ask->generation = referral->generation;
    const cd_node_id holder = cd_member_with_low_bits(l, referral->holder);
    if (holder == 0 || !may_continue(l, ask))
        return false;
    const cd_lease_message query = {CD_LEASE_QUERY, .short_key = cd_shorten(&ask->key)};
    return send_request(l, ask, holder, query);
}

static bool begin_claim(cd_leases *l, cd_lease_ask *ask)
{
    if (l->config.collapse_ms == 0 || ask->confirm_only)
        return false;
    if (ask->claims == MAX_CLAIMS || ask->waits >= MAX_WAITS)
        return false;
    if (cd_holder_is_fetching(l, &ask->key))
        return false;
    if (cd_holder_is_uncacheable(l, &ask->key)) {
        l->counters.uncacheable++;
        return false;
    }
    bool begun = false;
    if (may_continue(l, ask))
        begun = cd_holder_begin_claim(l, &ask->key);
    l->counters.over_limit += !begun;
    ask->claims++;
    return begun;
}

static bool claim(cd_leases *l, cd_lease_ask *ask)
{
    while (begin_claim(l, ask)) {
        const cd_lease_message request = {ask->referred ? CD_LEASE_RECLAIM : CD_LEASE_CLAIM,
                                          .short_key = cd_shorten(&ask->key),
                                          .generation = ask->generation};
        const cd_node_id owner = cd_member_owning(l, request.short_key);
        if (owner != l->config.self)
            return send_request(l, ask, owner, request);
        const cd_lease_message reply = cd_owner_decide(l, owner, &request);
        if (reply.type == CD_LEASE_GRANT)
            return answer_granted(l, ask);
        if (follow_referral(l, ask, &reply))
            return true;
    }
    return answer_origin(l, ask);
}

static bool take_next_step(cd_leases *l, cd_lease_ask *ask)
{
    while (ask->next_candidate < ask->candidate_count) {
        const cd_node_id *candidate = &ask->candidates[ask->next_candidate];
        const size_t remaining = ask->candidate_count - ask->next_candidate;
        ask->next_candidate++;
        if (!cd_member_is_responsive(l, *candidate)) {
            if (ask->barrier.after_ms == 0)
                return answer(l, ask, (cd_lease_answer){candidate, remaining, false});
        } else if (may_confirm(l, ask)) {
            const cd_lease_message request = {CD_LEASE_CONFIRM, .key = ask->key};
            return send_request(l, ask, *candidate, request);
        }
    }
    return claim(l, ask);
}

cd_lease_ask *cd_asker_start(cd_leases *l, const cd_lease_request *request)
{
    const size_t count =
        request->again ? 0 : MIN(request->candidate_count, (size_t)CD_LEASE_MAX_CANDIDATES);
    l->counters.requests++;
    cd_lease_ask *ask = NULL;
    if (l->counters.pending_requests < CD_LEASE_MAX_ASKS)
        ask = malloc(sizeof *ask);
    if (!ask) {
        const cd_lease_answer unconfirmed = {request->candidates,
                                             request->barrier.after_ms == 0 ? count : 0, false};
        l->counters.over_limit++;
        l->host.answer(l->host.context, request->cookie, &unconfirmed);
        return NULL;
    }
    *ask = (cd_lease_ask){.key = request->key,
                          .cookie = request->cookie,
                          .barrier = request->barrier,
                          .confirm_only = request->confirm_only,
                          .deadline_ms = l->now_ms + cd_asker_longest_wait_ms(l),
                          .allowance_bytes = CD_LEASE_BYTES_PER_MISS,
                          .sent_ms = l->now_ms,
                          .candidate_count = count};
    for (size_t i = 0; i < count; i++)
        ask->candidates[i] = request->candidates[i];
    const cd_recent_answer *last = recent_answer(l, &request->key);
    if (request->again && last->key == cd_shorten(&request->key))
        ask->undelivered = *last;
    LIST_INSERT_HEAD(&l->asks, ask, link);
    l->counters.pending_requests++;
    const bool pending = take_next_step(l, ask);
    return pending ? ask : NULL;
}

static void receive_from_owner(cd_leases *l, cd_lease_ask *ask, const cd_lease_message *reply)
{
    forget_request(l, ask);
    if (reply->type == CD_LEASE_GRANT)
        answer_granted(l, ask);
    else if (!follow_referral(l, ask, reply))
        claim(l, ask);
}

/* The age is as of the query's arrival. Counting it from the sending errs towards too old. */
static bool was_fetched_after(const cd_lease_ask *ask, uint64_t age_ms, uint64_t time_ms)
{
    return age_ms < ask->sent_ms && ask->sent_ms - age_ms >= time_ms;
}

static bool passes_barrier(const cd_lease_ask *ask, const cd_lease_message *have)
{
    const cd_barrier *barrier = &ask->barrier;
    const bool tagged = barrier->tag != 0 && have->purge_tag == barrier->tag;
    const uint64_t after_ms = tagged ? barrier->tagged_after_ms : barrier->after_ms;
    return after_ms == 0 || was_fetched_after(ask, have->time_ms, after_ms);
}

static bool is_acceptable(const cd_lease_ask *ask, cd_node_id holder, const cd_lease_message *have)
{
    if (!passes_barrier(ask, have))
        return false;
    /* A sibling that did not deliver is tried again only for a newer copy. */
    return holder != ask->undelivered.sibling || ask->waiting ||
           was_fetched_after(ask, have->time_ms, ask->undelivered.asked_ms);
}

static void begin_waiting(cd_leases *l, cd_lease_ask *ask)
{
    if (ask->waiting)
        return;
    if (ask->waits == 0) {
        ask->first_wait_ms = l->now_ms;
        l->counters.waits++;
    }
    ask->waits++;
    ask->waiting = true;
    ask->reply_due_ms = CD_NO_DEADLINE;
}

static void receive_from_holder(cd_leases *l, cd_lease_ask *ask, const cd_lease_message *reply)
{
    const cd_node_id holder = ask->asked;
    const bool digest_alone = ask->sent == CD_LEASE_CONFIRM && !ask->waiting;
    if (reply->type == CD_LEASE_WAIT && !ask->confirm_only) {
        begin_waiting(l, ask);
        return;
    }
    forget_request(l, ask);
    if (reply->type == CD_LEASE_HAVE && is_acceptable(ask, holder, reply)) {
        l->counters.confirmed += digest_alone;
        l->counters.fetches_saved += !digest_alone;
        answer(l, ask, (cd_lease_answer){&holder, 1, false});
        return;
    }
    if (reply->type == CD_LEASE_UNCACHEABLE) {
        cd_holder_mark_uncacheable(l, &ask->key);
        ask->next_candidate = ask->candidate_count;
    }
    ask->timed_out |= reply->type == CD_LEASE_EXPIRED;
    l->counters.refuted += digest_alone;
    take_next_step(l, ask);
}

void cd_asker_receive(cd_leases *l, cd_member *from, const cd_lease_message *reply, size_t bytes)
{
    cd_lease_ask *ask = l->by_tag[reply->tag % CD_LEASE_MAX_ASKS];
    if (!ask || ask->tag != reply->tag || ask->asked != from->id)
        return;
    const bool from_owner = reply->type == CD_LEASE_GRANT || reply->type == CD_LEASE_REFER;
    if (from_owner != is_claiming(ask)) {
        l->counters.bad_messages++;
        return;
    }
    charge(l, ask, bytes);
    if (!ask->waiting)
        cd_member_note_round_trip(from, l->now_ms - ask->sent_ms);
    if (from_owner)
        receive_from_owner(l, ask, reply);
    else
        receive_from_holder(l, ask, reply);
}

static void review(cd_leases *l, cd_lease_ask *ask)
{
    if (l->now_ms >= ask->deadline_ms) {
        ask->timed_out = true;
        answer_origin(l, ask);
    } else if (!cd_member_is_responsive(l, ask->asked)) {
        abandon_request(l, ask);
        take_next_step(l, ask);
    } else {
        l->next_ask_due_ms = MIN(l->next_ask_due_ms, MIN(ask->reply_due_ms, ask->deadline_ms));
    }
}

void cd_asker_review(cd_leases *l)
{
    /* First, so that one timeout releases every ask that depends on the same member. */
    for (const cd_lease_ask *ask = LIST_FIRST(&l->asks); ask; ask = LIST_NEXT(ask, link))
        if (l->now_ms >= ask->reply_due_ms && cd_member_is_responsive(l, ask->asked))
            cd_member_note_silence(l, cd_member_find(l, ask->asked));

    l->next_ask_due_ms = CD_NO_DEADLINE;
    for (cd_lease_ask *ask = LIST_FIRST(&l->asks); ask;) {
        cd_lease_ask *next = LIST_NEXT(ask, link);
        review(l, ask);
        ask = next;
    }
}
