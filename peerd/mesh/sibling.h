/* One sibling: our copy of its digest, and the transfers that keep that up to date. */
#ifndef PEERD_MESH_SIBLING_H
#define PEERD_MESH_SIBLING_H

#include "cabdigest/ranking.h"
#include "cabdigest/replica.h"
#include "digest/util/log.h"
#include "peerd/mesh/inquiry.h"
#include "peerd/mesh/probe.h"

typedef struct sibling_counters {
    uint64_t failures;
    uint64_t selected;
    uint64_t hits;
    uint64_t false_hits;
    uint64_t backoffs;
} sibling_counters;

typedef struct follower follower;

typedef struct sibling {
    sibling_spec spec;
    cd_rank rank;
    uint64_t rank_id;
    sibling_counters counters;
    cd_error last_error; /* CD_OK once a transfer works again */
    const char *fix;     /* for `last_error`, or NULL */
    uint64_t added_ms;
    bool paused;
    bool is_self; /* an address of this very node, as through NAT */

    /* From its last hello. They outlast the channel. */
    bool introduced;
    uint64_t introduced_id;
    node_profile profile;
    uint64_t clock_offset_ms; /* its steady clock less ours, modulo 2^64 */
    proof_keys keys;          /* of the proofs that it accepts */
    uint64_t channel_heard_ms;
    bool has_new_name;    /* the mesh has yet to set the next */
    bool has_unique_name; /* no other sibling has it, or is configured under it */

    /* Its proxy was slow or unreachable. */
    uint64_t backoff_until_ms;
    uint32_t backoff_ms;
    bool gave_copies; /* when the channel's listeners were last told */

    const mesh_context *mesh;
    const follower *follower;
    void *copy; /* the follower's */

    transfer transfer;
    bool reported_down;
    log_limit failure_log;
    inquiry inquiry;
    probe probe;
} sibling;

/* A way to follow a sibling. A function that fails leaves the reason in `transfer.fault`. */
struct follower {
    void *(*create)(const sibling *s); /* NULL when out of memory */
    void (*destroy)(sibling *s);

    /* Sets the URL and headers of a new transfer. False when out of memory. */
    bool (*prepare)(sibling *s);
    /* Takes a piece of the body of a 200. */
    bool (*receive)(sibling *s, slice bytes);
    /* The response has ended. On success, gives the time until the next transfer. */
    bool (*finish)(sibling *s, long status, uint64_t *pause_ms);
    /* The transfer is gone, however it ended. */
    void (*disconnect)(sibling *s);
    /* Makes the next transfer fetch a full digest. */
    void (*want_full)(sibling *s);

    bool (*test)(const sibling *s, const cd_key *key);
    cd_replica_status (*describe)(const sibling *s);
};

/* For followers: the copy is known to be current. */
void sibling_heard(sibling *s);

/* NULL when out of memory. */
sibling *sibling_new(const mesh_context *context, const follower *how, const sibling_spec *spec);
void sibling_free(sibling *s);

/* Connects when it is time to, and gives up on a silent transfer. */
void sibling_tick(sibling *s);

/* Ends any transfer and starts another at the next tick. The copy stays in use. */
void sibling_reconnect(sibling *s);
void sibling_resync(sibling *s);
/* A paused sibling is neither followed nor selected. */
void sibling_pause(sibling *s);
void sibling_resume(sibling *s);

/* Its peerd has said who it is, or has turned out to be too old to. Says whether that is news. */
bool sibling_introduce(sibling *s, uint64_t id, const node_profile *profile, uint64_t clock_ms);
/* Works out again what depends on the settings. */
void sibling_reconfigure(sibling *s);
/* A transfer from it has failed. */
void sibling_note_fault(sibling *s, const transfer *t, bool was_stable);
/* Its node's id, or 0 while that is unknown. */
uint64_t sibling_id(const sibling *s);

/*
 * What operators see: for one found in DNS, its own name once that is known and unique. Proxies and
 * their configurations always use `spec.name`, which never changes.
 */
const char *sibling_name(const sibling *s);

/* When its digest, or the channel if that is not followed, was last heard. 0 if it never was. */
uint64_t sibling_heard_ms(const sibling *s);
/* Whether its copy is recent enough to be used in lookups. */
bool sibling_is_live(const sibling *s);
/* "up", "reconnecting" (still selected), "down", "paused" or "self". */
const char *sibling_state(const sibling *s);

/* False if either has none. */
bool sibling_is_in_another_zone(const sibling *s);
/* False for one in a zone that is not worth asking, and while that may yet be so. */
bool sibling_wants_digest(const sibling *s);
/* Whether it is worth asking and of this node's generation, so that they share copies and leases.
 */
bool sibling_shares(const sibling *s);
/* That, and it is not backed off. */
bool sibling_gives_copies(const sibling *s);
/* Its proxy was slow or unreachable, or has delivered. */
void sibling_back_off(sibling *s);
void sibling_end_backoff(sibling *s);
uint64_t sibling_backoff_left_ms(const sibling *s);

/* Whether its peerd has proved the secret and is still heard, or there is nothing to prove. */
bool sibling_is_verified(const sibling *s);
/* Whether its proxy is known to send none, so that it can be admitted only by its address. */
bool sibling_sends_no_proofs(const sibling *s);
/* Whether whoever can send from its proxy's address may read this node's objects. */
bool sibling_is_admitted_by_address(const sibling *s);

#endif
