/*
 * A kind of digest: its data structure, its bodies on the wire, and its controller. The publisher
 * and the replica do all that is common: keys, segments, budget, versions and framing.
 */
#ifndef CABDIGEST_KIND_H
#define CABDIGEST_KIND_H

#include "cabdigest/publisher.h"
#include "cabdigest/replica.h"
#include "digest/core/budget.h"

/* What a kind may read of its publisher. It outlives the source, and is always current. */
typedef struct cd_source_inputs {
    cd_publisher_config config;
    uint32_t capacity; /* C, also when that is automatic */
    uint32_t readers;  /* the most in this segment */
    cd_keyset *keys;   /* the entries' tags are the kind's */
    cd_budget budget;
    cd_tally segment;
} cd_source_inputs;

typedef enum cd_trigger {
    CD_ON_REQUEST, /* a request has been served: send if the controller says that it is time */
    CD_ON_TIMER,   /* a change has waited long enough: send what is pending, as cheaply as can be */
    CD_ON_PURGE,   /* an object was purged or has expired; only with `flushes_purges_early` */
} cd_trigger;

/* An update that has been prepared. It is sent only if the budget covers it. */
typedef struct cd_update {
    double available_bits; /* in: the budget, framing included; infinite if not charged */
    cd_buf body;           /* out, as is the rest */
    bool full;
    double model_bits; /* its price under CD_ACCOUNT_MODEL */
    bool dropped;      /* one was due, but was too far over the budget to be worth encoding */
} cd_update;

/* The publishing side. An operation is required unless it is marked optional. */
typedef struct cd_source_ops {
    void *(*create)(const cd_source_inputs *inputs); /* NULL when out of memory */
    void (*destroy)(void *source);

    /* `add` follows the entry's arrival in the set; `remove` follows its departure. */
    void (*add)(void *source, cd_entry *entry);
    void (*remove)(void *source, const cd_entry *entry, cd_removal why);
    /* `held` is the key's entry if the request was a hit on one. */
    void (*request)(void *source, const cd_key *key, cd_entry *held);

    /* Optional: a hint that events for these keys come next. */
    void (*prefetch)(const void *source, const cd_key *keys, size_t count);

    void (*end_segment)(void *source); /* optional */
    /* The capacity, the budget or the number of readers has changed. */
    void (*retune)(void *source, uint32_t old_capacity);
    bool (*work)(void *source);

    /* `prepare` changes nothing that readers hold. If the update is sent, `commit` follows. */
    bool (*pending)(const void *source);
    bool (*prepare)(void *source, cd_trigger trigger, cd_update *update);
    void (*commit)(void *source);

    /* The digest as readers hold it, for the functions of cd_copy_ops that take a const. */
    const void *(*published)(const void *source);
    cd_tuning (*tuning)(const void *source);
    double (*false_positive_rate)(const void *source); /* of the published digest */

    /* The controller's state. Releases must go on reading what earlier ones saved. */
    void (*save)(const void *source, cd_buf *out);
    bool (*restore)(void *source, cd_span saved);
} cd_source_ops;

/* A full body that is decoded as it arrives. All zeros at first. */
typedef struct cd_decoding {
    void *copy; /* the caller's to destroy, also after a failure */
    uint64_t used_bits;
    uint32_t parts; /* whatever the kind counts */
} cd_decoding;

/* The reading side. Every operation is required. */
typedef struct cd_copy_ops {
    /* Decodes what it can of the `start` of a body. Given the whole body, it finishes or fails. */
    bool (*decode_more)(cd_decoding *d, cd_span start, size_t body_bytes, cd_error *err);
    void (*destroy)(void *copy);                            /* accepts NULL */
    bool (*patch)(void *copy, cd_span body, cd_error *err); /* whole or not at all */

    bool (*test)(const void *copy, const cd_key *key);
    uint32_t (*sum)(const void *copy); /* in constant time */
    void (*encode)(const void *copy, cd_buf *body);
    cd_tuning (*shape)(const void *copy); /* the size, and the hashes or the mean width */
} cd_copy_ops;

/* Decodes a whole body into a new copy, or returns NULL. */
static inline void *cd_copy_decode(const cd_copy_ops *ops, cd_span body, cd_error *err)
{
    cd_decoding decoding = {0};
    if (ops->decode_more(&decoding, body, body.len, err))
        return decoding.copy;
    ops->destroy(decoding.copy);
    return NULL;
}

typedef struct cd_kind {
    const char *strategy;
    const char *structure; /* for people */
    uint8_t id;            /* on the wire */
    bool flushes_purges_early;
    const cd_source_ops *source;
    const cd_copy_ops *copy;
} cd_kind;

/* Gives NULL for an unknown id. */
typedef const cd_kind *cd_kind_finder(uint8_t id);

/* The constructors behind the public ones, which are in digest/kinds.c with the table of kinds. */
cd_publisher *cd_create_publisher(const cd_kind *kind, const cd_publisher_config *config,
                                  cd_error *err);
cd_replica *cd_create_replica(cd_kind_finder *find_kind, size_t max_bytes);

#endif
