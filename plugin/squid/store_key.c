#include "plugin/squid/store_key.h"

#include <openssl/evp.h>

slice squid_unescape(slice text, cd_buf *room)
{
    if (!slice_has(text, "%"))
        return text;
    cd_buf_clear(room);
    char *to = (char *)cd_buf_extend(room, text.len);
    if (!to)
        return (slice){text.at, 0};
    size_t len = 0;
    for (size_t i = 0; i < text.len; i++) {
        uint64_t byte = 0;
        bool is_escape = text.at[i] == '%' && i + 2 < text.len;
        if (is_escape)
            is_escape = slice_to_uint((slice){text.at + i + 1, 2}, 16, &byte);
        if (is_escape && byte > ' ') {
            to[len++] = (char)byte;
            i += 2;
        } else {
            to[len++] = text.at[i];
        }
    }
    return (slice){to, len};
}

/* When out of memory the key is wrong, which costs one wrong hint. */
cd_key squid_key_of_store_id(slice store_id)
{
    enum { METHOD_GET = 1 };
    cd_key key = {{0}};
    cd_buf text = {0};
    cd_buf_put_uint(&text, METHOD_GET, 1);
    cd_buf_put(&text, store_id.at, store_id.len);
    if (!text.failed)
        EVP_Q_digest(NULL, "MD5", "-fips", text.data, text.len, key.bytes, NULL);
    cd_buf_free(&text);
    return key;
}
