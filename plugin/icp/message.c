#include "plugin/icp/message.h"

#include <string.h>

enum { ICP_VERSION = 2, SQUID_VERSION = 3, FIELD_BYTES = 8 };

/* The options and the addresses, which nobody uses. A query also has the requester's. */
static size_t unused_bytes(icp_opcode opcode)
{
    return opcode == ICP_QUERY ? 16 : 12;
}

void icp_encode(const icp_message *message, cd_buf *out)
{
    const size_t url_bytes = strlen(message->url) + 1;
    cd_buf_put_uint(out, message->opcode, 1);
    cd_buf_put_uint(out, ICP_VERSION, 1);
    cd_buf_put_uint(out, FIELD_BYTES + unused_bytes(message->opcode) + url_bytes, 2);
    cd_buf_put_uint(out, message->number, 4);
    cd_buf_put(out, (const uint8_t[16]){0}, unused_bytes(message->opcode));
    cd_buf_put(out, message->url, url_bytes);
}

bool icp_decode(cd_span *bytes, icp_message *message)
{
    const uint64_t opcode = cd_span_uint(bytes, 1);
    const uint64_t version = cd_span_uint(bytes, 1);
    const size_t len = (size_t)cd_span_uint(bytes, 2);
    if (opcode < ICP_QUERY || opcode > ICP_MISS || version < ICP_VERSION || version > SQUID_VERSION)
        return false;
    *message = (icp_message){(icp_opcode)opcode, (uint32_t)cd_span_uint(bytes, 4)};
    const size_t unused = unused_bytes(message->opcode);
    const uint8_t *rest =
        len > FIELD_BYTES + unused ? cd_span_take(bytes, len - FIELD_BYTES) : NULL;
    if (!rest || rest[len - FIELD_BYTES - 1] != '\0')
        return false;
    message->url = (const char *)rest + unused;
    return true;
}
