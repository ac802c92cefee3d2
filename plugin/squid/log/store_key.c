#include "plugin/squid/log/store_key.h"

#include <openssl/evp.h>

#include "cabdigest/buf.h"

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

bool squid_store_id_is_url(cd_hasher *hasher, slice store_id)
{
    const cd_key key = squid_key_of_store_id(store_id);
    const cd_key as_url = cd_key_of_url(hasher, store_id.at, store_id.len);
    return slice_has(store_id, "://") && cd_key_equal(&key, &as_url);
}
