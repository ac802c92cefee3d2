/* The framing of messages, as doc/internals/protocol.md lays it out. Bodies belong to the digest's
 * kind. */
#ifndef CABDIGEST_WIRE_H
#define CABDIGEST_WIRE_H

#include "cabdigest/buf.h"
#include "cabdigest/error.h"
#include "cabdigest/message.h"

enum {
    CD_WIRE_FORMAT = 1,
    CD_WIRE_FULL_FRAMING_BYTES = 44,
    CD_WIRE_HEARTBEAT_BYTES = 15,
    CD_WIRE_SHORT_PATCH_BYTES = 32, /* the longest body that takes the short frame */
};

size_t cd_wire_patch_framing_bytes(size_t body_bytes);

/* Each appends one message, with its body deflated if that is smaller. */
void cd_wire_put_full(cd_buf *out, uint8_t kind, const cd_stamp *stamp, uint32_t objects,
                      cd_buf *body); /* which it may leave empty */
/* `base` is the state that the patch applies to. */
void cd_wire_put_patch(cd_buf *out, const cd_stamp *base, const cd_buf *body);
void cd_wire_put_heartbeat(cd_buf *out, const cd_stamp *stamp);

/* The check over the start of a full digest, taken as it arrives. All zeros at first. */
typedef struct cd_running_check {
    size_t len;
    uint32_t value;
} cd_running_check;

/* Extends it to the first `len` bytes, which must end before the digest's own check. */
void cd_wire_check_ahead(cd_running_check *check, const uint8_t *bytes, size_t len);

/* A message as its header describes it. */
typedef struct cd_frame {
    cd_message_type type;
    size_t len; /* of the whole message, or 0 while its header is incomplete */
    size_t header_bytes;
    size_t check_bytes;
    size_t inflated_bytes; /* 0 unless the body is deflated */

    cd_stamp stamp;        /* as much of it as this type of message carries */
    uint64_t version_mask; /* which bits of the version those are */
    uint8_t kind;          /* of a full digest */
    uint32_t objects;      /* likewise */

    cd_running_check ahead; /* optional, for a full digest: spares cd_wire_open() that much */
} cd_frame;

/*
 * Reads the header at the start of `bytes`, allocating nothing. Fails if it is damaged, is of a
 * newer format, or announces a body of more than `max_bytes`, as sent or as inflated.
 */
bool cd_wire_peek(const uint8_t *bytes, size_t len, size_t max_bytes, cd_frame *frame,
                  cd_error *err);

/* From its header alone: whether a patch or a heartbeat is for the version `held`. */
bool cd_wire_check_version(const cd_frame *frame, const cd_stamp *held, cd_error *err);

/*
 * Checks a whole message, and for a patch or a heartbeat that it belongs with the state `held`.
 * `body` then points into `bytes` or into `scratch`.
 */
bool cd_wire_open(const uint8_t *bytes, const cd_frame *frame, const cd_stamp *held,
                  cd_buf *scratch, cd_span *body, cd_error *err);

#endif
