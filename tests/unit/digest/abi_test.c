/*
 * The structs and constants of libcabdigest.so.0, as programs have them compiled in. If this file
 * does not compile, a header has broken those programs: see "Compatibility" in
 * doc/internals/library.md.
 */
#include "cabdigest/cabdigest.h"

#define SAME_SIZE(type) \
    _Static_assert(sizeof(type) == sizeof(struct released_##type), #type " has changed size")

#define SAME_FIELD(type, field)                                                             \
    _Static_assert(                                                                         \
        offsetof(type, field) == offsetof(struct released_##type, field) &&                 \
            __builtin_types_compatible_p(__typeof__(((type *)0)->field),                    \
                                         __typeof__(((struct released_##type *)0)->field)), \
        #type "." #field " has changed")

#define SAME_VALUE(name, value) _Static_assert((name) == (value), #name " has changed")

struct released_cd_buf {
    uint8_t *data;
    size_t len;
    size_t cap;
    bool failed;
};
SAME_SIZE(cd_buf);
SAME_FIELD(cd_buf, data);
SAME_FIELD(cd_buf, len);
SAME_FIELD(cd_buf, cap);
SAME_FIELD(cd_buf, failed);

struct released_cd_span {
    const uint8_t *data;
    size_t len;
    bool failed;
};
SAME_SIZE(cd_span);
SAME_FIELD(cd_span, data);
SAME_FIELD(cd_span, len);
SAME_FIELD(cd_span, failed);

struct released_cd_error {
    cd_code code;
    char text[512];
};
SAME_SIZE(cd_error);
SAME_FIELD(cd_error, code);
SAME_FIELD(cd_error, text);

struct released_cd_key {
    uint8_t bytes[16];
};
SAME_SIZE(cd_key);
SAME_FIELD(cd_key, bytes);

struct released_cd_entry {
    cd_key key;
    uint32_t expires;
    uint32_t tag;
};
SAME_SIZE(cd_entry);
SAME_FIELD(cd_entry, key);
SAME_FIELD(cd_entry, expires);
SAME_FIELD(cd_entry, tag);

struct released_cd_stamp {
    uint64_t epoch;
    uint64_t version;
    uint32_t sum;
};
SAME_SIZE(cd_stamp);
SAME_FIELD(cd_stamp, epoch);
SAME_FIELD(cd_stamp, version);
SAME_FIELD(cd_stamp, sum);

struct released_cd_message {
    cd_message_type type;
    const uint8_t *bytes;
    size_t len;
    uint64_t version;
    cd_buf *buffer;
};
SAME_SIZE(cd_message);
SAME_FIELD(cd_message, type);
SAME_FIELD(cd_message, bytes);
SAME_FIELD(cd_message, len);
SAME_FIELD(cd_message, version);
SAME_FIELD(cd_message, buffer);

struct released_cd_cursor {
    uint64_t item;
    size_t offset;
    bool joining;
};
SAME_SIZE(cd_cursor);
SAME_FIELD(cd_cursor, item);
SAME_FIELD(cd_cursor, offset);
SAME_FIELD(cd_cursor, joining);

struct released_cd_tuning {
    uint64_t size_bits;
    uint32_t hashes;
    uint64_t interval;
    unsigned mode;
    double fingerprint_bits;
};
SAME_SIZE(cd_tuning);
SAME_FIELD(cd_tuning, size_bits);
SAME_FIELD(cd_tuning, hashes);
SAME_FIELD(cd_tuning, interval);
SAME_FIELD(cd_tuning, mode);
SAME_FIELD(cd_tuning, fingerprint_bits);

struct released_cd_tally {
    uint64_t requests;
    uint64_t hits;
    uint64_t false_positives;
    uint64_t false_negatives;
    uint64_t full_digests;
    uint64_t patches;
    uint64_t heartbeats;
    uint64_t drops;
    double sent_bits;
    double idle_bits;
};
SAME_SIZE(cd_tally);
SAME_FIELD(cd_tally, requests);
SAME_FIELD(cd_tally, hits);
SAME_FIELD(cd_tally, false_positives);
SAME_FIELD(cd_tally, false_negatives);
SAME_FIELD(cd_tally, full_digests);
SAME_FIELD(cd_tally, patches);
SAME_FIELD(cd_tally, heartbeats);
SAME_FIELD(cd_tally, drops);
SAME_FIELD(cd_tally, sent_bits);
SAME_FIELD(cd_tally, idle_bits);

struct released_cd_publisher_config {
    const char *strategy;
    uint64_t epoch;
    uint32_t capacity;
    double budget_bytes;
    double idle_bytes_per_s;
    double miss_penalty;
    cd_accounting accounting;
    uint64_t segment_ms;
    uint64_t heartbeat_ms;
    uint32_t static_size_bits;
    uint64_t static_interval;
    cd_segment_observer *on_segment;
    void *context;
};
SAME_SIZE(cd_publisher_config);
SAME_FIELD(cd_publisher_config, strategy);
SAME_FIELD(cd_publisher_config, epoch);
SAME_FIELD(cd_publisher_config, capacity);
SAME_FIELD(cd_publisher_config, budget_bytes);
SAME_FIELD(cd_publisher_config, idle_bytes_per_s);
SAME_FIELD(cd_publisher_config, miss_penalty);
SAME_FIELD(cd_publisher_config, accounting);
SAME_FIELD(cd_publisher_config, segment_ms);
SAME_FIELD(cd_publisher_config, heartbeat_ms);
SAME_FIELD(cd_publisher_config, static_size_bits);
SAME_FIELD(cd_publisher_config, static_interval);
SAME_FIELD(cd_publisher_config, on_segment);
SAME_FIELD(cd_publisher_config, context);

struct released_cd_publisher_status {
    const char *strategy;
    cd_stamp stamp;
    uint64_t objects;
    uint32_t capacity;
    cd_tuning tuning;
    bool pending;
    uint64_t segments;
    uint64_t segment_requests;
    cd_tally segment;
    cd_tally total;
};
SAME_SIZE(cd_publisher_status);
SAME_FIELD(cd_publisher_status, strategy);
SAME_FIELD(cd_publisher_status, stamp);
SAME_FIELD(cd_publisher_status, objects);
SAME_FIELD(cd_publisher_status, capacity);
SAME_FIELD(cd_publisher_status, tuning);
SAME_FIELD(cd_publisher_status, pending);
SAME_FIELD(cd_publisher_status, segments);
SAME_FIELD(cd_publisher_status, segment_requests);
SAME_FIELD(cd_publisher_status, segment);
SAME_FIELD(cd_publisher_status, total);

struct released_cd_rank {
    double cost;
    double outcomes;
    double false_hits;
    uint32_t passed_over;
    bool left_out;
};
SAME_SIZE(cd_rank);
SAME_FIELD(cd_rank, cost);
SAME_FIELD(cd_rank, outcomes);
SAME_FIELD(cd_rank, false_hits);
SAME_FIELD(cd_rank, passed_over);
SAME_FIELD(cd_rank, left_out);

struct released_cd_replica_status {
    bool has_copy;
    bool in_step;
    const char *strategy;
    const char *structure;
    cd_stamp stamp;
    uint64_t size_bits;
    uint32_t hashes;
    uint32_t objects;
    uint64_t full_digests;
    uint64_t patches;
    uint64_t heartbeats;
    bool inside_patch;
};
SAME_SIZE(cd_replica_status);
SAME_FIELD(cd_replica_status, has_copy);
SAME_FIELD(cd_replica_status, in_step);
SAME_FIELD(cd_replica_status, strategy);
SAME_FIELD(cd_replica_status, structure);
SAME_FIELD(cd_replica_status, stamp);
SAME_FIELD(cd_replica_status, size_bits);
SAME_FIELD(cd_replica_status, hashes);
SAME_FIELD(cd_replica_status, objects);
SAME_FIELD(cd_replica_status, full_digests);
SAME_FIELD(cd_replica_status, patches);
SAME_FIELD(cd_replica_status, heartbeats);
SAME_FIELD(cd_replica_status, inside_patch);

SAME_VALUE(CD_OK, 0);
SAME_VALUE(CD_NO_MEMORY, 1);
SAME_VALUE(CD_INVALID, 2);
SAME_VALUE(CD_IO, 3);
SAME_VALUE(CD_TRUNCATED, 4);
SAME_VALUE(CD_CORRUPT, 5);
SAME_VALUE(CD_TOO_LARGE, 6);
SAME_VALUE(CD_UNSUPPORTED, 7);
SAME_VALUE(CD_GAP, 8);
SAME_VALUE(CD_RESTARTED, 9);
SAME_VALUE(CD_DIVERGED, 10);
SAME_VALUE(CD_MESSAGE_FULL, 0);
SAME_VALUE(CD_MESSAGE_PATCH, 1);
SAME_VALUE(CD_MESSAGE_HEARTBEAT, 2);
SAME_VALUE(CD_ACCOUNT_WIRE, 0);
SAME_VALUE(CD_ACCOUNT_MODEL, 1);
SAME_VALUE(CD_EVICTED, 0);
SAME_VALUE(CD_EXPIRED, 1);
SAME_VALUE(CD_PURGED, 2);
SAME_VALUE(CD_HIT_IF_HELD, 0);
SAME_VALUE(CD_HIT, 1);
SAME_VALUE(CD_MISS, 2);
SAME_VALUE(CD_SHARDS, 256);
SAME_VALUE(CD_NEVER, 0xffffffff);
SAME_VALUE(CD_CAPACITY_AUTO, 0);
