/*
 * An ask first turns to the digests' candidates: all at once in a survey, or else one at a time.
 * Then it claims the key from its owner, and queries the holder that the owner refers to. If that
 * holder cannot supply the object, it claims again.
 *
 * Functions that may answer an ask, and so free it, return whether it is still pending.
 */
#include <sys/param.h>

#include "digest/lease/ask.h"

enum {
    MAX_CLAIMS = 5,
    MAX_WAITS = 2, /* so that nodes do not queue one behind another for fetches that fail */
    SAME_FETCH_MS =
        100, /* with the round trips: copies of one fetch differ so much in their ages */
};

static bool answer_origin(cd_leases *l, cd_lease_ask *ask)
{
    return cd_ask_answer(l, ask,
                         (cd_lease_answer){.unanswered = ask->timed_out || ask->missed_reply});
}

static bool answer_granted(cd_leases *l, cd_lease_ask *ask)
{
    const cd_key key = ask->request.key;
    if (cd_holder_is_fetching(l, &key)) { /* two misses of this node claimed it together */
        cd_holder_end_claim(l, &key, false);
        return answer_origin(l, ask);
    }
    cd_holder_end_claim(l, &key, true);
    l->counters.granted++;
    cd_ask_answer(l, ask, (cd_lease_answer){.leased = true});
    cd_holder_announce_early_waiters(l, &key);
    return false;
}

static void query(cd_leases *l, cd_lease_ask *ask, cd_node_id holder)
{
    /* Whether a stale copy is newer than this node's own is for a survey to tell. */
    const bool takes_stale = ask->request.takes_stale && !ask->request.has_own_copy;
    cd_ask_send(l, ask, holder,
                (cd_lease_message){CD_LEASE_QUERY, .short_key = cd_shorten(&ask->request.key),
                                   .flags = takes_stale ? CD_LEASE_STALE_WANTED : 0});
}

/* Queries the holder that the owner named. False if it is no use to this node. */
static bool follow_referral(cd_leases *l, cd_lease_ask *ask, const cd_lease_message *referral)
{
    cd_holder_end_claim(l, &ask->request.key, false);
    ask->referred = true;
    ask->generation = referral->generation;
    const cd_node_id holder = cd_member_with_low_bits(l, referral->holder);
    if (holder == 0 || !cd_ask_may_continue(l, ask))
        return false;
    query(l, ask, holder);
    return true;
}

static bool begin_claim(cd_leases *l, cd_lease_ask *ask)
{
    const cd_key *key = &ask->request.key;
    if (l->config.collapse_ms == 0 || ask->request.confirm_only)
        return false;
    if (ask->claims == MAX_CLAIMS || ask->waits >= MAX_WAITS)
        return false;
    if (cd_holder_is_fetching(l, key) || cd_holder_is_failing(l, key))
        return false;
    if (cd_holder_is_uncacheable(l, key)) {
        l->counters.uncacheable++;
        return false;
    }
    bool begun = false;
    if (cd_ask_may_continue(l, ask))
        begun = cd_holder_begin_claim(l, key);
    l->counters.over_limit += !begun;
    ask->claims++;
    return begun;
}

static bool claim(cd_leases *l, cd_lease_ask *ask)
{
    while (begin_claim(l, ask)) {
        const cd_lease_message request = {ask->referred ? CD_LEASE_RECLAIM : CD_LEASE_CLAIM,
                                          .short_key = cd_shorten(&ask->request.key),
                                          .generation = ask->generation};
        const cd_node_id owner = cd_member_owning(l, request.short_key);
        if (owner != l->config.self) {
            cd_ask_send(l, ask, owner, request);
            return true;
        }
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
            if (ask->request.barrier.after_ms == 0)
                return cd_ask_answer(
                    l, ask, (cd_lease_answer){candidate, remaining, .began_ms = CD_BEGAN_UNKNOWN});
        } else if (cd_ask_may_confirm(l, ask)) {
            const cd_lease_message request = {CD_LEASE_CONFIRM, .key = ask->request.key};
            cd_ask_send(l, ask, *candidate, request);
            return true;
        }
    }
    return claim(l, ask);
}

/* Surveys. */

static bool conclude_survey(cd_leases *l, cd_lease_ask *ask)
{
    const cd_lease_request *request = &ask->request;
    cd_node_id nodes[CD_LEASE_MAX_OFFERS];
    cd_lease_answer found;
    const int64_t own_began_ms = request->has_own_copy ? request->own_began_ms : CD_BEGAN_UNKNOWN;
    const bool has_found =
        cd_survey_choose(ask->survey, own_began_ms, request->takes_stale, nodes, &found);
    cd_ask_forget_request(l, ask);
    if (!has_found)
        return claim(l, ask);
    l->counters.stale_found += found.stale;
    return cd_ask_answer(l, ask, found);
}

/* A digest's yes that cannot be confirmed is passed on, once, unless a purge forbids that. */
static cd_copy_state unconfirmed(const cd_lease_ask *ask, size_t candidate)
{
    const cd_lease_request *request = &ask->request;
    const bool is_guess = candidate >= request->candidate_count - request->guess_count;
    return is_guess || request->again || request->barrier.after_ms != 0 ? CD_COPY_NONE
                                                                        : CD_COPY_UNCONFIRMED;
}

static bool begin_survey(cd_leases *l, cd_lease_ask *ask, const cd_node_id *candidates)
{
    const size_t count = MIN(ask->request.candidate_count, (size_t)CD_LEASE_MAX_SURVEYED);
    ask->survey = count > 0 ? cd_survey_new(candidates, count) : NULL;
    if (!ask->survey)
        return claim(l, ask);
    const cd_lease_message request = {CD_LEASE_CONFIRM, .key = ask->request.key,
                                      .flags = CD_LEASE_STALE_WANTED | CD_LEASE_AT_ONCE};
    for (size_t i = 0; i < count; i++) {
        const bool is_asked = cd_member_is_responsive(l, candidates[i]);
        ask->survey->reports[i].state = is_asked ? CD_COPY_AWAITED : unconfirmed(ask, i);
        ask->missed_reply |= !is_asked;
        if (!is_asked)
            continue;
        ask->allowance_bytes += CD_LEASE_BYTES_PER_SURVEYED;
        cd_ask_send(l, ask, candidates[i], request);
    }
    return ask->is_outstanding || conclude_survey(l, ask);
}

static bool has_heard_enough(const cd_leases *l, cd_survey *survey)
{
    bool has_fresh_copy = false;
    for (const cd_copy_report *r = survey->reports; r < survey->reports + survey->count; r++) {
        const cd_member *awaited = r->state == CD_COPY_AWAITED ? cd_member_find(l, r->node) : NULL;
        if (awaited && !awaited->is_distant)
            return false;
        has_fresh_copy |= r->state == CD_COPY_FRESH;
    }
    return has_fresh_copy || !cd_survey_awaited(survey, 0);
}

static void receive_in_survey(cd_leases *l, cd_lease_ask *ask, cd_copy_report *report,
                              const cd_lease_message *reply)
{
    cd_survey *survey = ask->survey;
    *report = cd_ask_assess(ask, report->node, reply);
    survey->margin_ms = SAME_FETCH_MS + 2 * (int64_t)(l->now_ms - ask->sent_ms);
    const bool has_copy = report->state != CD_COPY_NONE;
    if ((size_t)(report - survey->reports) <
        ask->request.candidate_count - ask->request.guess_count)
        ++*(has_copy ? &l->counters.confirmed : &l->counters.refuted);
    if (has_heard_enough(l, survey))
        conclude_survey(l, ask);
}

cd_lease_ask *cd_asker_start(cd_leases *l, const cd_lease_request *request)
{
    const size_t named = request->candidate_count - request->guess_count;
    const size_t count = request->again ? 0 : MIN(named, (size_t)CD_LEASE_MAX_CANDIDATES);
    l->counters.requests++;
    cd_lease_ask *ask = cd_ask_new(l, request);
    if (!ask) {
        const cd_lease_answer from_digests = {
            request->candidates, request->barrier.after_ms == 0 ? count : 0,
            .began_ms = CD_BEGAN_UNKNOWN, .left_ms = cd_asker_longest_wait_ms(l)};
        l->counters.over_limit++;
        l->host.answer(l->host.context, request->cookie, &from_digests);
        return NULL;
    }
    if (request->surveys)
        return begin_survey(l, ask, request->candidates) ? ask : NULL;
    for (; ask->candidate_count < count; ask->candidate_count++)
        ask->candidates[ask->candidate_count] = request->candidates[ask->candidate_count];
    return take_next_step(l, ask) ? ask : NULL;
}

static void receive_from_owner(cd_leases *l, cd_lease_ask *ask, const cd_lease_message *reply)
{
    cd_ask_forget_request(l, ask);
    if (reply->type == CD_LEASE_GRANT)
        answer_granted(l, ask);
    else if (!follow_referral(l, ask, reply))
        claim(l, ask);
}

/* Each WAIT after the first says that the fetch has made progress. */
static void wait_for_holder(cd_leases *l, cd_lease_ask *ask)
{
    if (ask->waiting) {
        const uint64_t extended_ms = MIN(l->now_ms + l->config.collapse_ms, ask->last_deadline_ms);
        ask->deadline_ms = MAX(ask->deadline_ms, extended_ms);
        return;
    }
    if (ask->request.never_waits) {
        l->counters.busy++;
        cd_ask_answer(l, ask, (cd_lease_answer){.busy = true});
        return;
    }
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
    const bool digest_alone = ask->sent == CD_LEASE_CONFIRM && !ask->waiting;
    if (reply->type == CD_LEASE_WAIT && !ask->request.confirm_only) {
        wait_for_holder(l, ask);
        return;
    }
    cd_ask_forget_request(l, ask);
    const cd_copy_report copy = cd_ask_assess(ask, ask->asked, reply);
    const bool stale = copy.state == CD_COPY_STALE && ask->request.takes_stale;
    if (copy.state == CD_COPY_FRESH || stale) {
        l->counters.confirmed += digest_alone;
        l->counters.fetches_saved += !digest_alone && !stale;
        l->counters.stale_found += stale;
        cd_ask_answer(l, ask,
                      (cd_lease_answer){&copy.node, 1, .stale = stale, .began_ms = copy.began_ms,
                                        .purge_tag = copy.purge_tag});
        return;
    }
    if (reply->type == CD_LEASE_STALE && ask->request.takes_stale) {
        ask->request.takes_stale = false; /* that copy will not do, but its refresh may */
        query(l, ask, copy.node);
        return;
    }
    if (reply->type == CD_LEASE_UNCACHEABLE) {
        cd_holder_mark_uncacheable(l, &ask->request.key);
        ask->next_candidate = ask->candidate_count;
    }
    if (reply->flags & CD_LEASE_ORIGIN_FAILING)
        cd_holder_mark_failing(l, &ask->request.key);
    ask->timed_out |= reply->type == CD_LEASE_EXPIRED;
    l->counters.refuted += digest_alone;
    take_next_step(l, ask);
}

void cd_asker_receive(cd_leases *l, cd_member *from, const cd_lease_message *reply, size_t bytes)
{
    cd_lease_ask *ask = l->by_tag[reply->tag % CD_LEASE_MAX_ASKS];
    if (!ask || ask->tag != reply->tag)
        return;
    cd_copy_report *report = ask->survey ? cd_survey_awaited(ask->survey, from->id) : NULL;
    if (!report && ask->asked != from->id)
        return;
    const bool from_owner = reply->type == CD_LEASE_GRANT || reply->type == CD_LEASE_REFER;
    if (from_owner != cd_ask_is_claiming(ask)) {
        l->counters.bad_messages++;
        return;
    }
    cd_ask_charge(l, ask, bytes);
    if (!ask->waiting)
        cd_member_note_round_trip(from, l->now_ms - ask->sent_ms);
    if (report)
        receive_in_survey(l, ask, report, reply);
    else if (from_owner)
        receive_from_owner(l, ask, reply);
    else
        receive_from_holder(l, ask, reply);
}

/* Timeouts. */

static void note_silence(cd_leases *l, cd_node_id id)
{
    if (cd_member_is_responsive(l, id))
        cd_member_note_silence(l, cd_member_find(l, id));
}

static void note_overdue(cd_leases *l, const cd_lease_ask *ask)
{
    note_silence(l, ask->asked);
    for (size_t i = 0; ask->survey && i < ask->survey->count; i++)
        if (ask->survey->reports[i].state == CD_COPY_AWAITED)
            note_silence(l, ask->survey->reports[i].node);
}

static bool may_get_reply(const cd_leases *l, cd_lease_ask *ask)
{
    if (!ask->survey)
        return cd_member_is_responsive(l, ask->asked);
    for (size_t i = 0; i < ask->survey->count; i++) {
        cd_copy_report *report = &ask->survey->reports[i];
        if (report->state == CD_COPY_AWAITED && !cd_member_is_responsive(l, report->node)) {
            report->state = CD_COPY_NONE;
            ask->missed_reply = true;
        }
    }
    return cd_survey_awaited(ask->survey, 0) != NULL;
}

static void review(cd_leases *l, cd_lease_ask *ask)
{
    if (l->now_ms >= ask->deadline_ms) {
        ask->timed_out = true;
        answer_origin(l, ask);
    } else if (may_get_reply(l, ask)) {
        l->next_ask_due_ms = MIN(l->next_ask_due_ms, MIN(ask->reply_due_ms, ask->deadline_ms));
    } else if (ask->survey) {
        conclude_survey(l, ask);
    } else {
        cd_ask_abandon_request(l, ask);
        take_next_step(l, ask);
    }
}

void cd_asker_review(cd_leases *l)
{
    /* First, so that one timeout releases every ask that depends on the same member. */
    for (const cd_lease_ask *ask = LIST_FIRST(&l->asks); ask; ask = LIST_NEXT(ask, link))
        if (l->now_ms >= ask->reply_due_ms)
            note_overdue(l, ask);

    l->next_ask_due_ms = CD_NO_DEADLINE;
    for (cd_lease_ask *ask = LIST_FIRST(&l->asks); ask;) {
        cd_lease_ask *next = LIST_NEXT(ask, link);
        review(l, ask);
        ask = next;
    }
}
