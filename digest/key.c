#include "digest/key.h"

#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <stdlib.h>
#include <strings.h>

struct cd_hasher {
    EVP_MD *md5; /* fetched once: an implicit fetch costs more than the hash */
    EVP_MD_CTX *context;
};

cd_hasher *cd_hasher_new(cd_error *err)
{
    cd_hasher *hasher = calloc(1, sizeof *hasher);
    if (!hasher || !(hasher->context = EVP_MD_CTX_new())) {
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
    } else if (!(hasher->md5 = EVP_MD_fetch(NULL, "MD5", NULL))) {
        cd_error_set(err, CD_UNSUPPORTED,
                     "OpenSSL offers no MD5, which cache keys are made of; in FIPS mode, point "
                     "OPENSSL_CONF at a file that loads the default provider");
    } else {
        return hasher;
    }
    cd_hasher_free(hasher);
    return NULL;
}

void cd_hasher_free(cd_hasher *hasher)
{
    if (!hasher)
        return;
    EVP_MD_CTX_free(hasher->context);
    EVP_MD_free(hasher->md5);
    free(hasher);
}

/* Offsets into "scheme://user@host:port/rest". */
typedef struct url_parts {
    size_t authority; /* just after "://" */
    size_t host;
    size_t path;
} url_parts;

static bool split_url(const char *url, size_t len, url_parts *parts)
{
    size_t i = 0;
    while (i < len && (url[i] | 0x20) >= 'a' && (url[i] | 0x20) <= 'z')
        i++;
    if (i == 0 || len - i < 3 || memcmp(url + i, "://", 3) != 0)
        return false;
    parts->authority = parts->host = i + 3;
    for (i += 3; i < len && url[i] != '/' && url[i] != '?' && url[i] != '#'; i++)
        if (url[i] == '@')
            parts->host = i + 1;
    parts->path = i;
    return true;
}

static size_t default_port_len(const char *url, const url_parts *parts)
{
    static const char *const defaults[][2] = {
        {"http://", ":80"}, {"https://", ":443"}, {"ftp://", ":21"}};
    for (size_t i = 0; i < sizeof defaults / sizeof *defaults; i++) {
        const size_t len = strlen(defaults[i][1]);
        if (parts->path - parts->host > len &&
            memcmp(url + parts->path - len, defaults[i][1], len) == 0 &&
            strncasecmp(url, defaults[i][0], parts->authority) == 0)
            return len;
    }
    return 0;
}

/* Gathers the pieces of a key's text, since a call into OpenSSL costs as much as hashing one. */
typedef struct gatherer {
    EVP_MD_CTX *context;
    size_t len;
    uint8_t bytes[256];
} gatherer;

static void flush(gatherer *g)
{
    EVP_DigestUpdate(g->context, g->bytes, g->len);
    g->len = 0;
}

static void gather_lower(gatherer *g, const char *text, size_t len)
{
    while (len > 0) {
        if (g->len == sizeof g->bytes)
            flush(g);
        const size_t room = sizeof g->bytes - g->len;
        const size_t count = len < room ? len : room;
        uint8_t *to = g->bytes + g->len;
        for (size_t i = 0; i < count; i++)
            to[i] = (uint8_t)(text[i] >= 'A' && text[i] <= 'Z' ? text[i] | 0x20 : text[i]);
        g->len += count;
        text += count;
        len -= count;
    }
}

static void gather_last(gatherer *g, const char *text, size_t len)
{
    const bool fits = len <= sizeof g->bytes - g->len;
    if (fits && len > 0) {
        memcpy(g->bytes + g->len, text, len);
        g->len += len;
    }
    flush(g);
    if (!fits)
        EVP_DigestUpdate(g->context, text, len);
}

cd_key cd_key_of_url(cd_hasher *hasher, const char *url, size_t len)
{
    enum { METHOD_GET = 1 };
    cd_key key = {{0}};
    if (!EVP_DigestInit_ex2(hasher->context, hasher->md5, NULL))
        return key; /* out of memory: a wrong key costs one wrong hint */
    gatherer g;
    g.context = hasher->context;
    g.bytes[0] = METHOD_GET;
    g.len = 1;

    url_parts parts = {0};
    if (split_url(url, len, &parts)) {
        gather_lower(&g, url, parts.authority); /* Squid leaves user names out, and so do we */
        gather_lower(&g, url + parts.host, parts.path - parts.host - default_port_len(url, &parts));
        if (parts.path == len || url[parts.path] != '/')
            gather_lower(&g, "/", 1);
    }
    gather_last(&g, url + parts.path, len - parts.path);
    EVP_DigestFinal_ex(hasher->context, key.bytes, NULL);
    return key;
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
