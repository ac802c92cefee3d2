#include "plugin/client/proof.h"

#include <endian.h>
#include <inttypes.h>
#include <stdio.h>

enum { MAC_BYTES = 16, WORD_BYTES = 8 };

_Static_assert(2 * WORD_BYTES + PROOF_MAX_KEYS * (1 + 2 * MAC_BYTES) < PEERD_PROOF_BYTES,
               "a proof fits");

static uint64_t load(const uint8_t *bytes)
{
    uint64_t word;
    memcpy(&word, bytes, sizeof word);
    return le64toh(word);
}

static void store(uint8_t *bytes, uint64_t word)
{
    word = htole64(word);
    memcpy(bytes, &word, sizeof word);
}

static uint64_t rotate(uint64_t word, unsigned bits)
{
    return word << bits | word >> (64 - bits);
}

static void sip_rounds(uint64_t v[4], unsigned count)
{
    for (; count > 0; count--) {
        v[0] += v[1];
        v[2] += v[3];
        v[1] = rotate(v[1], 13) ^ v[0];
        v[3] = rotate(v[3], 16) ^ v[2];
        v[0] = rotate(v[0], 32) + v[3];
        v[2] += v[1];
        v[1] = rotate(v[1], 17) ^ v[2];
        v[3] = rotate(v[3], 21) ^ v[0];
        v[2] = rotate(v[2], 32);
    }
}

void siphash128(const uint8_t key[16], const uint8_t *message, size_t words, uint8_t mac[16])
{
    const uint64_t k0 = load(key);
    const uint64_t k1 = load(key + WORD_BYTES);
    uint64_t v[4] = {k0 ^ 0x736f6d6570736575, k1 ^ 0x646f72616e646f6d ^ 0xee,
                     k0 ^ 0x6c7967656e657261, k1 ^ 0x7465646279746573};
    for (size_t i = 0; i <= words; i++) {
        const uint64_t word =
            i < words ? load(message + WORD_BYTES * i) : (uint64_t)(WORD_BYTES * words) << 56;
        v[3] ^= word;
        sip_rounds(v, 2);
        v[0] ^= word;
    }
    v[2] ^= 0xee;
    sip_rounds(v, 4);
    store(mac, v[0] ^ v[1] ^ v[2] ^ v[3]);
    v[1] ^= 0xdd;
    sip_rounds(v, 4);
    store(mac + WORD_BYTES, v[0] ^ v[1] ^ v[2] ^ v[3]);
}

void proof_make(const proof_keys *keys, const cd_key *object, uint64_t expiry_ms,
                char proof[PEERD_PROOF_BYTES])
{
    static const char digits[] = "0123456789abcdef";
    uint8_t message[WORD_BYTES + CD_KEY_BYTES];
    store(message, expiry_ms);
    memcpy(message + WORD_BYTES, object->bytes, CD_KEY_BYTES);
    char *to = proof + snprintf(proof, PEERD_PROOF_BYTES, "%" PRIx64, expiry_ms);
    for (size_t k = 0; k < keys->count; k++) {
        uint8_t mac[MAC_BYTES];
        siphash128(keys->at[k], message, sizeof message / WORD_BYTES, mac);
        *to++ = '.';
        for (size_t i = 0; i < sizeof mac; i++) {
            *to++ = digits[mac[i] >> 4];
            *to++ = digits[mac[i] & 15];
        }
    }
    *to = '\0';
}

static bool is_same_secret(slice a, slice b)
{
    if (a.len != b.len || a.len == 0)
        return false;
    volatile unsigned difference = 0;
    for (size_t i = 0; i < a.len; i++)
        difference |= (unsigned char)(a.at[i] ^ b.at[i]);
    return difference == 0;
}

/* One request gets no more guesses than there can be secrets. */
bool proof_lists_meet(slice ours, slice theirs)
{
    bool met = false;
    for (size_t i = 0; i < PROOF_MAX_KEYS && theirs.len > 0; i++) {
        const slice given = slice_until(&theirs, '.');
        for (slice rest = ours; rest.len > 0;)
            met |= is_same_secret(slice_until(&rest, '.'), given);
    }
    return met;
}

bool proof_is_valid(const proof_keys *keys, const cd_key *object, uint64_t now_ms, slice proof)
{
    uint64_t expiry_ms;
    if (proof.len == 0 || !slice_to_uint(slice_until(&proof, '.'), 16, &expiry_ms) ||
        expiry_ms < now_ms)
        return false;
    char expected[PEERD_PROOF_BYTES];
    proof_make(keys, object, expiry_ms, expected);
    slice macs = slice_of(expected);
    slice_until(&macs, '.');
    return proof_lists_meet(macs, proof);
}
