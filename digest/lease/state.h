/*
 * What the files of this folder share. Each calls only those listed before it: members.c, owner.c,
 * holder.c, survey.c, ask.c, asker.c, leases.c.
 */
#ifndef CABDIGEST_LEASE_STATE_H
#define CABDIGEST_LEASE_STATE_H

#include "digest/lease/message.h"

enum { CD_LEASE_RECENT_ANSWERS = 4096 };

typedef struct cd_member {
    cd_node_id id;
    bool may_own;
    bool gives_no_copies;
    bool is_distant;
    bool unresponsive; /* it missed a reply, and is not asked until it sends one */
    uint16_t ping_tag;
    uint64_t pinged_ms;
    uint64_t round_trip_ms; /* smoothed */
} cd_member;

typedef struct cd_recent_answer {
    cd_short_key key;
    uint64_t asked_ms;
    bool stale;
    cd_node_id siblings[CD_LEASE_MAX_OFFERS];
} cd_recent_answer;

struct cd_leases {
    cd_lease_config config;
    cd_lease_role role;
    cd_lease_host host;
    cd_lease_counters counters;
    uint64_t now_ms;      /* of the call in progress */
    cd_buf body;          /* of the message being sent */
    int64_t credit_bytes; /* what misses have left of their allowance; below 0, what they overran */

    /* members.c */
    cd_member *members;
    size_t member_count;
    uint64_t next_ping_ms;

    /* owner.c */
    cd_lru grants;
    uint8_t generation;

    /* holder.c */
    cd_lru fetching;
    cd_lru streaming;
    cd_lru finished;
    size_t waiter_count;
    uint64_t origin_failed_ms;

    /* asker.c */
    LIST_HEAD(, cd_lease_ask) asks;
    cd_lease_ask *by_tag[CD_LEASE_MAX_ASKS]; /* indexed by the tag's low bits */
    uint16_t last_tag;
    uint64_t next_ask_due_ms; /* no ask is due before this */
    cd_recent_answer recent_answers[CD_LEASE_RECENT_ANSWERS];
};

/* members.c: who can be asked, and what asking costs. */

bool cd_members_replace(cd_leases *l, const cd_lease_member *members, size_t count);
/* NULL if there is none. */
cd_member *cd_member_find(const cd_leases *l, cd_node_id id);
bool cd_member_is_responsive(const cd_leases *l, cd_node_id id);
/* The responsive member whose id ends in these bits, if it gives copies. Otherwise 0. */
cd_node_id cd_member_with_low_bits(const cd_leases *l, uint32_t bits);
/* It may be this node. */
cd_node_id cd_member_owning(const cd_leases *l, cd_short_key key);
/* Returns the bytes sent, with framing. */
size_t cd_member_send(cd_leases *l, cd_node_id to, const cd_lease_message *message);
void cd_member_note_round_trip(cd_member *member, uint64_t round_trip_ms);
void cd_member_note_silence(cd_leases *l, cd_member *member);
void cd_member_receive_pong(cd_leases *l, cd_member *member, uint16_t tag);
void cd_members_tick(cd_leases *l);

/* owner.c: which node last took the lease on each key. */

/* Takes a CLAIM or RECLAIM, and gives the GRANT or REFER. */
cd_lease_message cd_owner_decide(cd_leases *l, cd_node_id from, const cd_lease_message *claim);
void cd_owner_renew(cd_leases *l, cd_node_id from, const cd_lease_message *renewal);
void cd_owner_init(cd_leases *l);

/* holder.c: this node's own fetches, and the siblings that wait for them. */

void cd_holder_init(cd_leases *l);
void cd_holder_free(cd_leases *l);
/* A claim is about to be sent. False if the table is full. */
bool cd_holder_begin_claim(cd_leases *l, const cd_key *key);
void cd_holder_end_claim(cd_leases *l, const cd_key *key, bool granted);
/* Tells the host of the waiters that came before the grant. */
void cd_holder_announce_early_waiters(const cd_leases *l, const cd_key *key);
bool cd_holder_is_fetching(const cd_leases *l, const cd_key *key);
bool cd_holder_is_awaited(const cd_leases *l, const cd_key *key);
size_t cd_holder_unfinished_fetches(const cd_leases *l, uint64_t began_by_ms);
bool cd_holder_is_uncacheable(const cd_leases *l, const cd_key *key);
/* A sibling found the key uncacheable. */
void cd_holder_mark_uncacheable(cd_leases *l, const cd_key *key);
/* The origin has just failed to give it, here or at a sibling. */
bool cd_holder_is_failing(const cd_leases *l, const cd_key *key);
void cd_holder_mark_failing(cd_leases *l, const cd_key *key);
/* Takes a CONFIRM or QUERY. */
void cd_holder_answer(cd_leases *l, cd_node_id from, const cd_lease_message *query);
void cd_holder_stored(cd_leases *l, const cd_key *key, uint64_t fresh_ms);
void cd_holder_removed(cd_leases *l, const cd_key *key);
void cd_holder_report(cd_leases *l, const cd_key *key, cd_fetch_event event);
uint64_t cd_holder_deadline_ms(const cd_leases *l);
void cd_holder_tick(cd_leases *l);

/* survey.c: what the holders of one object have said. */

typedef enum cd_copy_state {
    CD_COPY_NONE,
    CD_COPY_AWAITED,     /* its node has yet to reply */
    CD_COPY_UNCONFIRMED, /* its node's digest says yes, and it cannot be asked */
    CD_COPY_STALE,
    CD_COPY_FRESH,
} cd_copy_state;

typedef struct cd_copy_report {
    cd_node_id node;
    cd_copy_state state;
    int64_t began_ms;
    uint32_t purge_tag;
} cd_copy_report;

typedef struct cd_survey {
    size_t count;
    int64_t margin_ms; /* copies whose ages differ by no more are taken to be of one fetch */
    cd_copy_report reports[];
} cd_survey;

/* NULL when out of memory. Release it with free(). */
cd_survey *cd_survey_new(const cd_node_id *nodes, size_t count);
/* The report that this node, or with 0 any node, has yet to give. NULL if there is none. */
cd_copy_report *cd_survey_awaited(cd_survey *s, cd_node_id node);
/* Chooses fresh copies before stale ones, and none that is known to be older than another. */
bool cd_survey_choose(const cd_survey *s, int64_t own_began_ms, bool takes_stale,
                      cd_node_id nodes[CD_LEASE_MAX_OFFERS], cd_lease_answer *answer);

/* ask.c and asker.c: this node's misses. */

cd_lease_ask *cd_asker_start(cd_leases *l, const cd_lease_request *request);
void cd_asker_cancel(cd_leases *l, cd_lease_ask *ask);
void cd_asker_receive(cd_leases *l, cd_member *from, const cd_lease_message *reply, size_t bytes);
/* Moves on the asks that are overdue, or whose member has left or become unresponsive. */
void cd_asker_review(cd_leases *l);
void cd_asker_free(cd_leases *l);
uint32_t cd_asker_longest_wait_ms(const cd_leases *l);

#endif
