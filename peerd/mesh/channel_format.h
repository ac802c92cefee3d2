/* The channel's bytes: a preamble, then messages of a type byte, a varint length and a body. */
#ifndef PEERD_MESH_CHANNEL_FORMAT_H
#define PEERD_MESH_CHANNEL_FORMAT_H

#include "peerd/mesh/channel.h"

#define CHANNEL_PATH "/v1/channel"
/* Its last byte is the format's version. */
#define CHANNEL_PREAMBLE "CDCH\x01"

enum { CHANNEL_PREAMBLE_BYTES = sizeof CHANNEL_PREAMBLE - 1, CHANNEL_MAX_HEADER_BYTES = 4 };
enum { CHANNEL_HELLO = 1, CHANNEL_HEARTBEAT = 2 };

typedef struct channel_hello {
    uint64_t id;
    uint64_t features;
    uint64_t clock_ms; /* the sender's steady clock, or 0 if the profile has only a name */
    node_profile profile;
} channel_hello;

void channel_put_message(cd_buf *out, uint8_t type, const void *body, size_t len);
/* A varint length, then the bytes. A text that is cut short is empty, and fails the span. */
void channel_put_text(cd_buf *out, slice text);
slice channel_take_text(cd_span *body);
void channel_put_hello(cd_buf *out, const channel_hello *hello);
bool channel_parse_hello(cd_span body, channel_hello *hello, cd_error *err);

/* All zeros at the start of a stream. */
typedef struct channel_parser {
    size_t preamble_bytes; /* seen so far */
    cd_buf partial;        /* an incomplete message */
} channel_parser;

typedef bool channel_message_handler(void *context, uint8_t type, cd_span body, cd_error *err);

/* Takes any slice of the stream. After a failure, reset the parser. */
bool channel_parse(channel_parser *p, cd_span bytes, channel_message_handler *handle, void *context,
                   cd_error *err);
void channel_parser_reset(channel_parser *p);

#endif
