/* The reader's side of the proof of the secret (doc/security.md). http/access.c has the other. */
#ifndef PEERD_MESH_HANDSHAKE_H
#define PEERD_MESH_HANDSHAKE_H

#include <curl/curl.h>

#include "peerd/config/secrets.h"

enum { MAX_CHALLENGE_LEN = 127 };

/* All zeros at first. */
typedef struct handshake {
    char next_challenge[MAX_CHALLENGE_LEN + 1]; /* from a 401, for the next request */

    /* This request. */
    const char *path;
    char challenge[MAX_CHALLENGE_LEN + 1];
    token nonce;
    struct curl_slist *headers;
    bool trusted;
} handshake;

/* Answers the last challenge, if there is one, in a new request. False when out of memory. */
bool handshake_begin(handshake *h, const secrets *known, const char *path, CURL *request);
void handshake_end(handshake *h);

/* Whether this is the first 401 of an attempt, which only sets the challenge. */
bool handshake_is_challenge(const handshake *h, const secrets *known, long status);
/* False if the response has no valid challenge. */
bool handshake_take_challenge(handshake *h, CURL *request);

/* Whether the response proves the secret, or we have none. */
bool handshake_trusts(handshake *h, const secrets *known, CURL *request);

#endif
