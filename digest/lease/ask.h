/* One miss, from its request to its answer. ask.c has its parts, and asker.c their order. */
#ifndef CABDIGEST_LEASE_ASK_H
#define CABDIGEST_LEASE_ASK_H

#include "digest/lease/state.h"

struct cd_lease_ask {
    cd_lease_request request; /* without its candidates */
    uint64_t deadline_ms;
    uint64_t last_deadline_ms; /* how far a holder's progress may move that */
    int64_t allowance_bytes;

    cd_node_id candidates[CD_LEASE_MAX_CANDIDATES];
    size_t candidate_count;
    size_t next_candidate;
    cd_survey *survey;            /* while one is under way */
    cd_recent_answer undelivered; /* the last answer, if the proxy came back from it */

    unsigned claims;
    bool referred;
    uint8_t generation; /* of the last referral */
    unsigned waits;
    uint64_t first_wait_ms;
    bool timed_out;
    bool missed_reply; /* in a survey */

    /* The outstanding request. */
    bool is_outstanding;
    cd_node_id asked; /* 0 in a survey */
    cd_lease_type sent;
    uint16_t tag;
    bool waiting; /* the reply was WAIT */
    uint64_t sent_ms;
    uint64_t reply_due_ms;

    LIST_ENTRY(cd_lease_ask) link;
};

/* NULL if there are too many, or memory runs out. */
cd_lease_ask *cd_ask_new(cd_leases *l, const cd_lease_request *request);
/* Tells the host, and frees the ask. Returns false, for "no longer pending". */
bool cd_ask_answer(cd_leases *l, cd_lease_ask *ask, cd_lease_answer given);

/* Sends a request. Only a survey sends another, which has the same tag, before it is forgotten. */
void cd_ask_send(cd_leases *l, cd_lease_ask *ask, cd_node_id to, cd_lease_message request);
/* A reply that comes after either is ignored. The second also ends a claim. */
void cd_ask_forget_request(cd_leases *l, cd_lease_ask *ask);
void cd_ask_abandon_request(cd_leases *l, cd_lease_ask *ask);
bool cd_ask_is_claiming(const cd_lease_ask *ask);

/* The cap on traffic. The steps of a lease may run into debt; a further candidate may not. */
void cd_ask_charge(cd_leases *l, cd_lease_ask *ask, size_t bytes);
bool cd_ask_may_continue(const cd_leases *l, const cd_lease_ask *ask);
bool cd_ask_may_confirm(const cd_leases *l, const cd_lease_ask *ask);

/* What a holder's reply comes to for this miss. A copy that it may not take is none. */
cd_copy_report cd_ask_assess(const cd_lease_ask *ask, cd_node_id holder,
                             const cd_lease_message *reply);

#endif
