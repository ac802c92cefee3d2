#include "peerd/config/secrets.h"

#include <inttypes.h>
#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <openssl/rand.h>
#include <sys/stat.h>

#include "cabdigest/buf.h"
#include "digest/util/lines.h"
#include "digest/util/log.h"

#define MAKE_ONE "make one with `openssl rand -hex 32`"

enum { ADVISED_LEN = 16 };

bool secret_of_line(slice line, secret *out, cd_error *err)
{
    if (!EVP_Digest(line.at, line.len, out->bytes, NULL, EVP_sha256(), NULL))
        return CD_FAIL(err, CD_UNSUPPORTED, "OpenSSL offers no SHA-256");
    return true;
}

static bool read_secrets(lines *file, secrets *out, cd_error *err)
{
    for (slice line; lines_next(file, &line, err); out->count++) {
        if (out->count == MAX_SECRETS)
            return CD_FAIL(err, CD_INVALID, "%s has more than %d secrets, at one to a line",
                           lines_name(file), MAX_SECRETS);
        if (!secret_of_line(line, &out->at[out->count], err))
            return false;
        if (line.len < ADVISED_LEN)
            log_say(LOG_LEVEL_WARNING, "%s has a secret short enough to guess; " MAKE_ONE,
                    lines_name(file));
    }
    if (err->code == CD_OK && out->count == 0)
        return CD_FAIL(err, CD_INVALID, "%s is empty; " MAKE_ONE, lines_name(file));
    return err->code == CD_OK;
}

bool secrets_load(const char *setting, const char *path, secrets *out, cd_error *err)
{
    *out = (secrets){0};
    if (!path)
        return true;
    lines *file = lines_open(path, err);
    bool ok = false;
    if (file)
        ok = read_secrets(file, out, err);
    lines_close(file);
    struct stat info;
    if (!ok)
        cd_error_prefix(err, "%s", setting);
    else if (stat(path, &info) == 0 && info.st_mode & S_IROTH)
        log_say(LOG_LEVEL_WARNING, "every user can read %s; run chmod o-r on it", path);
    return ok;
}

bool secrets_contain(const secrets *known, slice line)
{
    secret given;
    if (line.len == 0 || !secret_of_line(line, &given, NULL))
        return false;
    bool found = false;
    for (size_t i = 0; i < known->count; i++)
        found |= CRYPTO_memcmp(known->at[i].bytes, given.bytes, sizeof given.bytes) == 0;
    return found;
}

static token token_of(const uint8_t bytes[MAC_BYTES])
{
    token result;
    for (size_t i = 0; i < MAC_BYTES; i++)
        snprintf(result.text + 2 * i, 3, "%02x", bytes[i]);
    return result;
}

token token_random(void)
{
    uint8_t bytes[MAC_BYTES];
    return RAND_bytes(bytes, sizeof bytes) == 1 ? token_of(bytes) : (token){""};
}

static bool hmac(const secret *key, slice message, uint8_t mac[MAC_BYTES])
{
    return EVP_Q_mac(NULL, "HMAC", NULL, "SHA256", NULL, key->bytes, sizeof key->bytes,
                     (const uint8_t *)message.at, message.len, mac, MAC_BYTES, NULL) != NULL;
}

token token_mac(const secret *key, slice message)
{
    uint8_t mac[MAC_BYTES];
    return hmac(key, message, mac) ? token_of(mac) : (token){""};
}

proof_keys secrets_proof_keys(const secrets *known, uint64_t node_id)
{
    char label[sizeof "object proofs 0123456789abcdef"];
    snprintf(label, sizeof label, "object proofs %016" PRIx64, node_id);
    proof_keys keys = {0};
    uint8_t mac[MAC_BYTES];
    for (size_t i = 0; i < known->count; i++)
        if (hmac(&known->at[i], slice_of(label), mac))
            memcpy(keys.at[keys.count++], mac, PROOF_KEY_BYTES);
    return keys;
}

void secrets_give_credentials(const secrets *known, site *where)
{
    char label[sizeof "own proxy " + MAX_NAME_LEN];
    snprintf(label, sizeof label, "own proxy %s", where->name);
    where->credential_count = known->count;
    for (size_t i = 0; i < known->count; i++) {
        proxy_credential *c = &where->credentials[i];
        snprintf(c->token, sizeof c->token, "%.32s",
                 token_mac(&known->at[i], slice_of("squid credential")).text);
        snprintf(c->local, sizeof c->local, "%.32s",
                 token_mac(&known->at[i], slice_of(label)).text);
    }
}

bool token_matches(const token *expected, slice given)
{
    return expected->text[0] && given.len == sizeof expected->text - 1 &&
           CRYPTO_memcmp(expected->text, given.at, given.len) == 0;
}

static token prove(const secret *key, const char *role, const exchange *e)
{
    cd_buf text = {0};
    cd_buf_printf(&text, "%s\n%.*s\n%.*s\n%.*s", role, (int)e->challenge.len, e->challenge.at,
                  (int)e->nonce.len, e->nonce.at, (int)e->path.len, e->path.at);
    const token proof =
        text.failed ? (token){""} : token_mac(key, (slice){(const char *)text.data, text.len});
    cd_buf_free(&text);
    return proof;
}

token proof_of_reader(const secret *key, const exchange *signed_part)
{
    return prove(key, "reader", signed_part);
}

token proof_of_publisher(const secret *key, const exchange *signed_part)
{
    return prove(key, "publisher", signed_part);
}

slice auth_parameter(const char *header, const char *name)
{
    slice rest = slice_of(header ? header : "");
    while (rest.len > 0) {
        slice word = slice_word(&rest);
        if (slice_is(slice_until(&word, '='), name))
            return slice_until(&word, ',');
    }
    return slice_of("");
}
