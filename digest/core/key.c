#define OPENSSL_SUPPRESS_DEPRECATED /* for hash_text() */
#include "cabdigest/key.h"

#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <openssl/md5.h>
#include <stdlib.h>

#include "digest/core/key_text.h"
#include "digest/core/md5.h"

enum { MAX_PLAIN_URL_BYTES = 1023 };

struct cd_hasher {
    cd_md5 md5;

    /* The last plain URL, after the method's byte. An admission often follows its request. */
    size_t url_len;
    cd_key key;
    uint8_t text[1 + MAX_PLAIN_URL_BYTES];
};

cd_hasher *cd_hasher_new(cd_error *err)
{
    cd_hasher *hasher = calloc(1, sizeof *hasher);
    if (!hasher) {
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
        return NULL;
    }
    if (cd_md5_open(&hasher->md5, err))
        return hasher;
    cd_hasher_free(hasher);
    return NULL;
}

void cd_hasher_free(cd_hasher *hasher)
{
    if (!hasher)
        return;
    cd_md5_close(&hasher->md5);
    free(hasher);
}

static void hash_piece(void *context, const void *bytes, size_t len)
{
    EVP_DigestUpdate(context, bytes, len);
}

static cd_key hash_in_pieces(cd_hasher *hasher, const char *url, size_t len)
{
    EVP_MD_CTX *context = hasher->md5.context;
    cd_key key = {{0}};
    if (!EVP_DigestInit_ex2(context, hasher->md5.algorithm, NULL))
        return key; /* out of memory: a wrong key costs one wrong hint */
    cd_write_key_text(url, len, hash_piece, context);
    EVP_DigestFinal_ex(context, key.bytes, NULL);
    return key;
}

/* Whether this is one of the usual URLs, which hash_in_pieces() would take as they stand. */
static bool is_plain(const char *url, size_t len)
{
    if (len <= 8 || len > MAX_PLAIN_URL_BYTES)
        return false;
    size_t i = memcmp(url, "http://", 7) == 0 ? 7 : memcmp(url, "https://", 8) == 0 ? 8 : len;
    while (i < len && (url[i] > 'Z' || (url[i] >= '-' && url[i] <= '9' && url[i] != '/')))
        i++;
    return i < len && url[i] == '/';
}

/* EVP allocates for each hash, which costs more than half as much as hashing a short URL. */
static void hash_text(cd_hasher *hasher)
{
#ifdef OPENSSL_NO_DEPRECATED_3_0
    hasher->key = hash_in_pieces(hasher, (const char *)hasher->text + 1, hasher->url_len);
#else
    MD5_CTX context;
    MD5_Init(&context);
    MD5_Update(&context, hasher->text, 1 + hasher->url_len);
    MD5_Final(hasher->key.bytes, &context);
#endif
}

cd_key cd_key_of_url(cd_hasher *hasher, const char *url, size_t len)
{
    if (len > 0 && len == hasher->url_len && memcmp(hasher->text + 1, url, len) == 0)
        return hasher->key;
    if (!is_plain(url, len))
        return hash_in_pieces(hasher, url, len);
    hasher->text[0] = CD_METHOD_GET;
    memcpy(hasher->text + 1, url, len);
    hasher->url_len = len;
    hash_text(hasher);
    return hasher->key;
}

bool cd_key_from_hex(const char *hex, size_t len, cd_key *key)
{
    if (len != CD_KEY_HEX_LEN)
        return false;
    for (size_t i = 0; i < CD_KEY_BYTES; i++) {
        const int high = OPENSSL_hexchar2int((unsigned char)hex[2 * i]);
        const int low = OPENSSL_hexchar2int((unsigned char)hex[2 * i + 1]);
        if (high < 0 || low < 0)
            return false;
        key->bytes[i] = (uint8_t)(high << 4 | low);
    }
    return true;
}
