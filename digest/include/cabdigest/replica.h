/*
 * A replica is a reader's copy of one publisher's digest, of whichever kind.
 *
 * It applies a message whole or not at all, so after any error the last good copy still answers.
 */
#ifndef CABDIGEST_REPLICA_H
#define CABDIGEST_REPLICA_H

#include "buf.h"
#include "key.h"
#include "message.h"

/* 256 MiB: room for a Bloom filter of the largest size over 143 million objects. */
#define CD_DEFAULT_MAX_DIGEST_BYTES 268435456

typedef struct cd_replica_status {
    bool has_copy;
    bool in_step;          /* patches can be applied; if not, ask for a full digest */
    const char *strategy;  /* this and the next six only with a copy */
    const char *structure; /* "Bloom filter" */
    cd_stamp stamp;
    uint64_t size_bits;
    uint32_t hashes;
    uint32_t objects; /* as of the last full digest */
    uint64_t full_digests;
    uint64_t patches;
    uint64_t heartbeats;

    /*
     * A patch has begun to come. Only one byte checks its length, so if it has not ended when the
     * publisher counts as silent, it may be swallowing all that follows: ask for a full digest.
     */
    bool inside_patch;
} cd_replica_status;

typedef struct cd_replica cd_replica;

/*
 * `max_bytes` limits a message's body, as sent and as inflated, and what patches may grow the copy
 * to. NULL when out of memory.
 */
cd_replica *cd_replica_new(size_t max_bytes);
void cd_replica_free(cd_replica *replica);

/*
 * Takes the next bytes of a stream of messages, split anywhere. After an error the rest of that
 * stream is useless: start another, with a full digest.
 */
bool cd_replica_feed(cd_replica *replica, const uint8_t *bytes, size_t len, cd_error *err);

/* Ends a stream. Fails if that cuts a message short; the copy is still in step. */
bool cd_replica_end_stream(cd_replica *replica, cd_error *err);

/* False without a copy. */
bool cd_replica_test(const cd_replica *replica, const cd_key *key);

cd_replica_status cd_replica_describe(const cd_replica *replica);

/* Appends the copy as a full digest. False without a copy, or without memory. */
bool cd_replica_snapshot(const cd_replica *replica, cd_buf *out);

#endif
