/*
 * A proof that a request comes from a sibling's proxy (doc/internals/protocol.md). It is an expiry
 * on the serving node's steady clock, and a MAC of that and the object's key under each secret:
 * EXPIRY.MAC[.MAC], all in hexadecimal. It needs only libc, so that a proxy's module can check it.
 */
#ifndef PLUGIN_CLIENT_PROOF_H
#define PLUGIN_CLIENT_PROOF_H

#include "cabdigest/key.h"
#include "digest/core/slice.h"
#include "plugin/client/peerd_client.h"

enum { PROOF_KEY_BYTES = 16, PROOF_MAX_KEYS = 2, PROOF_LIFETIME_MS = 30000 };

/* The keys of one serving node: one for each secret. */
typedef struct proof_keys {
    size_t count;
    uint8_t at[PROOF_MAX_KEYS][PROOF_KEY_BYTES];
} proof_keys;

void proof_make(const proof_keys *keys, const cd_key *object, uint64_t expiry_ms,
                char proof[PEERD_PROOF_BYTES]);
bool proof_is_valid(const proof_keys *keys, const cd_key *object, uint64_t now_ms, slice proof);

/* Whether two lists, each joined by dots, have an item in common. Its time tells only lengths. */
bool proof_lists_meet(slice ours, slice theirs);

/* SipHash-2-4 with 128 bits of output, of a message of whole little-endian words. */
void siphash128(const uint8_t key[16], const uint8_t *message, size_t words, uint8_t mac[16]);

#endif
