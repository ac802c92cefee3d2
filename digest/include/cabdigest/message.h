/* What publishers and replicas have in common. */
#ifndef CABDIGEST_MESSAGE_H
#define CABDIGEST_MESSAGE_H

#include "buf.h"

/* Identifies one state of one publisher's digest. */
typedef struct cd_stamp {
    uint64_t epoch;   /* new each time that a publisher starts */
    uint64_t version; /* one more with each update */
    uint32_t sum;     /* a checksum of the content */
} cd_stamp;

typedef enum cd_message_type {
    CD_MESSAGE_FULL,
    CD_MESSAGE_PATCH,
    CD_MESSAGE_HEARTBEAT,
} cd_message_type;

typedef struct cd_message {
    cd_message_type type;
    const uint8_t *bytes; /* borrowed from whoever made the message, until the next call to it */
    size_t len;
    uint64_t version; /* what a reader holds after it */
    cd_buf *buffer; /* optional: it holds just `bytes`, and a receiver may take them and empty it */
} cd_message;

#endif
