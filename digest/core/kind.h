/*
 * A kind of digest: its data structure, its bodies on the wire, and its controller. The publisher
 * and the replica do all that is common: keys, segments, budget, versions and framing.
 */
#ifndef CABDIGEST_KIND_H
#define CABDIGEST_KIND_H

#include "cabdigest/publisher.h"
#include "digest/core/budget.h"

/* What a kind may read of its publisher. It outlives the source, and is always current. */
typedef struct cd_source_inputs {
    cd_publisher_config config;
    uint32_t capacity; /* C, also when that is automatic */
    cd_keyset *keys;   /* the entries' tags are the kind's */
    cd_budget budget;
    cd_tally segment;
} cd_source_inputs;

typedef enum cd_trigger {
    CD_ON_REQUEST, /* a request has been served: send if the controller says that it is time */
    CD_ON_TIMER,   /* a change has waited long enough: send what is pending, as cheaply as can be */
    CD_ON_PURGE,   /* an object was purged or has expired; only for a kind that hastens purges */
} cd_trigger;

/* An update that may or may not be sent. */
typedef struct cd_update {
    double available_bits; /* in: what can be paid, framing included; infinite if it is free */
    cd_buf body;           /* out, as is the rest */
    bool full;
    double model_bits; /* its price under CD_ACCOUNT_MODEL */
    bool dropped;      /* an update was due, and was plainly too dear to be worth encoding */
} cd_update;

/* Former names. */
typedef cd_source_inputs cd_setting;
typedef cd_trigger cd_occasion;
typedef cd_update cd_draft;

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

    void (*end_segment)(void *source);
    /* The capacity or the budget has changed. */
    void (*retune)(void *source, uint32_t old_capacity);
    bool (*work)(void *source);

    /* `draft` changes nothing that readers hold. `commit` follows at once if the draft is sent. */
    bool (*pending)(const void *source);
    union {
        bool (*prepare)(void *source, cd_trigger trigger, cd_update *update);
        bool (*draft)(void *source, cd_trigger trigger, cd_update *update); /* former name */
    };
    void (*commit)(void *source);

    /* The digest as readers hold it, for the functions of cd_copy_ops that take a const. */
    const void *(*published)(const void *source);
    cd_tuning (*tuning)(const void *source);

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

typedef struct cd_copy_ops {
    void *(*decode)(cd_span body, cd_error *err);
    /* Optional. Goes as far as it can in the `start` of a body; given all, it finishes or fails. */
    bool (*decode_more)(cd_decoding *d, cd_span start, size_t body_bytes, cd_error *err);
    void (*destroy)(void *copy);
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

extern const cd_copy_ops cd_bloom_copy_ops;
extern const cd_copy_ops cd_fp_copy_ops;
extern const cd_kind cd_kind_cab;
extern const cd_kind cd_kind_fp;

/* NULL if there is none. */
const cd_kind *cd_kind_named(const char *strategy);
const cd_kind *cd_kind_with_id(uint8_t id);

#endif
