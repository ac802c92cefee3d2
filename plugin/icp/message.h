/* ICP's queries, hits and misses (RFC 2186). */
#ifndef PLUGIN_ICP_MESSAGE_H
#define PLUGIN_ICP_MESSAGE_H

#include "cabdigest/buf.h"

enum { ICP_MAX_BYTES = 16384 };

typedef enum icp_opcode { ICP_QUERY = 1, ICP_HIT = 2, ICP_MISS = 3 } icp_opcode;

typedef struct icp_message {
    icp_opcode opcode;
    uint32_t number; /* a reply repeats its query's */
    const char *url;
} icp_message;

void icp_encode(const icp_message *message, cd_buf *out);
/* Takes one message of those three kinds off `bytes`, into which its URL points. */
bool icp_decode(cd_span *bytes, icp_message *message);

#endif
