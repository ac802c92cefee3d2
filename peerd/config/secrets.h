/* The shared secrets, and the proofs that are made from them (doc/security.md). */
#ifndef PEERD_SECRETS_H
#define PEERD_SECRETS_H

#include "cabdigest/error.h"
#include "plugin/api/plugin.h"
#include "plugin/client/proof.h"

#define AUTH_SCHEME "Cabdigest"

enum { MAX_SECRETS = 2, MAC_BYTES = 32 };

/* Each is the SHA-256 of a line of the secret file. */
typedef struct secret {
    uint8_t bytes[MAC_BYTES];
} secret;

typedef struct secrets {
    secret at[MAX_SECRETS];
    size_t count;
} secrets;

/* A NULL path gives no secrets. No error quotes the file's content. */
bool secrets_load(const char *setting, const char *path, secrets *out, cd_error *err);
bool secret_of_line(slice line, secret *out, cd_error *err);
/* Whether this is a line of the file. In constant time. */
bool secrets_contain(const secrets *known, slice line);

/* 32 bytes in hexadecimal: a proof or a nonce. It is empty if OpenSSL failed, and matches nothing.
 */
typedef struct token {
    char text[2 * MAC_BYTES + 1];
} token;

token token_random(void);
token token_mac(const secret *key, slice message);
/* In constant time. */
bool token_matches(const token *expected, slice given);

/* What both sides of one request sign. */
typedef struct exchange {
    slice challenge; /* from the publisher */
    slice nonce;     /* from the reader */
    slice path;
} exchange;

token proof_of_reader(const secret *key, const exchange *signed_part);
token proof_of_publisher(const secret *key, const exchange *signed_part);

/* The keys of the proofs that the node with this id accepts. None if OpenSSL fails. */
proof_keys secrets_proof_keys(const secrets *known, uint64_t node_id);
/* Sets the site's credentials. */
void secrets_give_credentials(const secrets *known, site *where);

/* The value of `name` in a header such as "Cabdigest a=1, b=2", or an empty slice. */
slice auth_parameter(const char *header, const char *name);

#endif
