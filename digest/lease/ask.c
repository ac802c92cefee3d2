#include "digest/lease/ask.h"

#include <stdlib.h>
#include <sys/param.h>

#include "digest/core/assert.h"
#include "digest/lease/variants.h"

enum {
    REPLIES_WITHOUT_COLLAPSE = 4,
    CONFIRM_BYTES = 24, /* with a LACK */
    CLAIM_BYTES = 16,   /* with a GRANT */
    MAX_RESERVE_BYTES = 1024,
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

cd_lease_ask *cd_ask_new(cd_leases *l, const cd_lease_request *request)
{
    cd_lease_ask *ask = NULL;
    if (l->counters.pending_requests < CD_LEASE_MAX_ASKS)
        ask = malloc(sizeof *ask);
    if (!ask)
        return NULL;
    *ask = (cd_lease_ask){.request = *request,
                          .deadline_ms = l->now_ms + cd_asker_longest_wait_ms(l),
                          .last_deadline_ms = l->now_ms + request->patience_ms,
                          .allowance_bytes = CD_LEASE_BYTES_PER_MISS,
                          .sent_ms = l->now_ms};
    ask->request.candidates = NULL;
    const cd_recent_answer *last = recent_answer(l, &request->key);
    if (request->again && last->key == cd_shorten(&request->key))
        ask->undelivered = *last;
    LIST_INSERT_HEAD(&l->asks, ask, link);
    l->counters.pending_requests++;
    return ask;
}

bool cd_ask_is_claiming(const cd_lease_ask *ask)
{
    return ask->is_outstanding && (ask->sent == CD_LEASE_CLAIM || ask->sent == CD_LEASE_RECLAIM);
}

void cd_ask_forget_request(cd_leases *l, cd_lease_ask *ask)
{
    if (ask->is_outstanding)
        l->by_tag[ask->tag % CD_LEASE_MAX_ASKS] = NULL;
    ask->is_outstanding = false;
    free(ask->survey);
    ask->survey = NULL;
}

void cd_ask_abandon_request(cd_leases *l, cd_lease_ask *ask)
{
    if (cd_ask_is_claiming(ask))
        cd_holder_end_claim(l, &ask->request.key, false);
    cd_ask_forget_request(l, ask);
}

void cd_asker_cancel(cd_leases *l, cd_lease_ask *ask)
{
    cd_ask_abandon_request(l, ask);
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
        free(ask->survey);
        free(ask);
        ask = next;
    }
}

bool cd_ask_answer(cd_leases *l, cd_lease_ask *ask, cd_lease_answer given)
{
    if (given.sibling_count > 0) {
        cd_recent_answer *recent = recent_answer(l, &ask->request.key);
        *recent = (cd_recent_answer){cd_shorten(&ask->request.key), ask->sent_ms, given.stale};
        memcpy(recent->siblings, given.siblings,
               MIN(given.sibling_count, (size_t)CD_LEASE_MAX_OFFERS) * sizeof *given.siblings);
    }
    given.left_ms = (uint32_t)(ask->deadline_ms - MIN(ask->deadline_ms, l->now_ms));
    l->host.answer(l->host.context, ask->request.cookie, &given);
    cd_asker_cancel(l, ask);
    return false;
}

void cd_ask_charge(cd_leases *l, cd_lease_ask *ask, size_t bytes)
{
    const int64_t own_bytes = MIN(ask->allowance_bytes, (int64_t)bytes);
    ask->allowance_bytes -= own_bytes;
    l->credit_bytes -= (int64_t)bytes - own_bytes;
}

bool cd_ask_may_continue(const cd_leases *l, const cd_lease_ask *ask)
{
    return ask->allowance_bytes >= CLAIM_BYTES || l->credit_bytes > -CD_LEASE_BURST_BYTES;
}

bool cd_ask_may_confirm(const cd_leases *l, const cd_lease_ask *ask)
{
    /* A reserve builds up for the steps that cannot be foreseen, so that debt stays rare. */
    const int64_t reserve_bytes = (int64_t)MIN(l->counters.requests / 4, MAX_RESERVE_BYTES);
    const int64_t needed_bytes = CONFIRM_BYTES + CLAIM_BYTES + reserve_bytes;
    return ask->allowance_bytes == CD_LEASE_BYTES_PER_MISS ||
           ask->allowance_bytes + l->credit_bytes >= needed_bytes;
}

static void begin_request(cd_leases *l, cd_lease_ask *ask, cd_lease_type type)
{
    CD_ASSERT(l->counters.pending_requests <= CD_LEASE_MAX_ASKS);
    do
        l->last_tag++;
    while (l->by_tag[l->last_tag % CD_LEASE_MAX_ASKS]);
    l->by_tag[l->last_tag % CD_LEASE_MAX_ASKS] = ask;
    ask->is_outstanding = true;
    ask->sent = type;
    ask->tag = l->last_tag;
    ask->waiting = false;
    ask->sent_ms = ask->reply_due_ms = l->now_ms;
}

void cd_ask_send(cd_leases *l, cd_lease_ask *ask, cd_node_id to, cd_lease_message request)
{
    const cd_member *member = cd_member_find(l, to);
    CD_ASSERT(member && (ask->survey || !ask->is_outstanding));
    if (!ask->is_outstanding)
        begin_request(l, ask, request.type);
    ask->asked = ask->survey ? 0 : to;
    request.tag = ask->tag;

    /* A silent member must be found out while there is still time to ask another. */
    const uint64_t timeout_ms =
        MIN(l->config.reply_ms + 2 * member->round_trip_ms, cd_asker_longest_wait_ms(l) / 2 + 1);
    ask->reply_due_ms = MAX(ask->reply_due_ms, l->now_ms + timeout_ms);
    l->next_ask_due_ms = MIN(l->next_ask_due_ms, MIN(ask->reply_due_ms, ask->deadline_ms));
    cd_ask_charge(l, ask, cd_member_send(l, to, &request));
}

/* The age is as of the query's arrival. Counting it from the sending errs towards too old. */
static int64_t began_ms(const cd_lease_ask *ask, const cd_lease_message *have)
{
    if (have->time_ms > INT64_MAX / 2)
        return CD_BEGAN_UNKNOWN;
    return (int64_t)ask->sent_ms - (int64_t)have->time_ms;
}

static bool passes_barrier(const cd_barrier *barrier, const cd_copy_report *copy)
{
    const bool tagged = barrier->tag != 0 && copy->purge_tag == barrier->tag;
    const uint64_t after_ms = tagged ? barrier->tagged_after_ms : barrier->after_ms;
    return after_ms == 0 || (copy->began_ms > 0 && (uint64_t)copy->began_ms >= after_ms);
}

/* A sibling that did not deliver is tried again only for a newer copy, or one that went stale. */
static bool was_undelivered(const cd_lease_ask *ask, const cd_copy_report *copy)
{
    const cd_recent_answer *last = &ask->undelivered;
    if (ask->waiting || copy->began_ms >= (int64_t)last->asked_ms ||
        last->stale != (copy->state == CD_COPY_STALE))
        return false;
    for (size_t i = 0; i < CD_LEASE_MAX_OFFERS; i++)
        if (last->siblings[i] == copy->node)
            return true;
    return false;
}

cd_copy_report cd_ask_assess(const cd_lease_ask *ask, cd_node_id holder,
                             const cd_lease_message *reply)
{
    const cd_copy_state state = reply->type == CD_LEASE_HAVE ? CD_COPY_FRESH : CD_COPY_STALE;
    const cd_copy_report copy = {holder, state, began_ms(ask, reply), reply->purge_tag};
    const bool has_copy = (reply->type == CD_LEASE_HAVE || reply->type == CD_LEASE_STALE) &&
                          cd_variants_may_have(reply->variants, ask->request.variant);
    if (has_copy && passes_barrier(&ask->request.barrier, &copy) && !was_undelivered(ask, &copy))
        return copy;
    return (cd_copy_report){holder, CD_COPY_NONE, CD_BEGAN_UNKNOWN};
}
