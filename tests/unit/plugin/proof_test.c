#include <criterion/criterion.h>
#include <openssl/evp.h>

#include "digest/core/mix.h"
#include "plugin/client/directory.h"
#include "plugin/client/proof.h"
#include "plugin/client/replies.h"

#define KEY_1 "01010101010101010101010101010101"
#define KEY_2 "02020202020202020202020202020202"
#define LISTS "a=10.0.0.1:80,s=10.0.0.2:80,old=10.0.0.3:80 10.0.0.1,10.0.0.2,10.0.0.3,127.0.0.1"
#define SECRETS " credentials=c1.c2 squids=10.0.0.2 unproved=10.0.0.3"

static const cd_key object = {{1}};
static const cd_key other_object = {{2}};

Test(proofs, siphash_equals_openssls)
{
    uint64_t random = 1;
    for (size_t words = 0; words < 40; words++) {
        uint8_t bytes[16 + 8 * 40];
        for (size_t i = 0; i < sizeof bytes; i++)
            bytes[i] = (uint8_t)cd_random_below(&random, 256);
        uint8_t ours[16];
        uint8_t theirs[16];
        siphash128(bytes, bytes + 16, words, ours);
        cr_assert(EVP_Q_mac(NULL, "SIPHASH", NULL, NULL, NULL, bytes, 16, bytes + 16, 8 * words,
                            theirs, sizeof theirs, NULL));
        cr_expect(memcmp(ours, theirs, sizeof ours) == 0, "%zu words", words);
    }
}

typedef struct proof_text {
    char text[PEERD_PROOF_BYTES];
} proof_text;

/* Under keys whose bytes are all `first`, and unless it is 0, all `second`. */
static proof_text prove(int first, int second, uint64_t expiry_ms)
{
    proof_keys keys = {second ? 2 : 1};
    memset(keys.at[0], first, PROOF_KEY_BYTES);
    memset(keys.at[1], second, PROOF_KEY_BYTES);
    proof_text proof;
    proof_make(&keys, &object, expiry_ms, proof.text);
    return proof;
}

static admission_grounds admit(const char *reply, const char *from, const char *proof,
                               const cd_key *key)
{
    sibling_directory *d = directory_parse(slice_of(reply));
    admission_request request = {.proof = slice_of(proof), .keys = key, .key_count = 1};
    cr_assert(ip_parse(slice_of(from), &request.from));
    const admission_grounds grounds = directory_admit(d, &request);
    directory_free(d);
    return grounds;
}

static const char one_secret[] = LISTS " clock=5000 keys=" KEY_1 SECRETS;

Test(proofs, one_is_good_for_its_object_at_its_node_until_it_expires)
{
    cr_expect(admit(one_secret, "10.9.9.9", prove(1, 0, 35000).text, &object) == ADMIT_PROOF);
    cr_expect(admit(one_secret, "10.0.0.1", prove(1, 0, 35000).text, &other_object) == ADMIT_NONE);
    cr_expect(admit(one_secret, "10.0.0.1", prove(3, 0, 35000).text, &object) == ADMIT_NONE);
    cr_expect(admit(one_secret, "10.0.0.1", prove(1, 0, 4999).text, &object) == ADMIT_NONE);
}

Test(proofs, no_character_of_one_can_be_changed_or_left_out)
{
    const proof_text good = prove(1, 0, 35000);
    for (size_t i = 0; good.text[i]; i++) {
        proof_text bad = good;
        bad.text[i] = bad.text[i] == 'f' ? 'e' : 'f';
        cr_expect(admit(one_secret, "10.0.0.1", bad.text, &object) == ADMIT_NONE);
        bad.text[i] = '\0';
        cr_expect(admit(one_secret, "10.0.0.1", bad.text, &object) == ADMIT_NONE);
    }
}

Test(proofs, one_secret_in_common_is_enough)
{
    static const char both[] = LISTS " clock=5000 keys=" KEY_1 "," KEY_2 SECRETS;
    cr_expect(admit(both, "10.0.0.1", prove(2, 0, 35000).text, &object) == ADMIT_PROOF);
    cr_expect(admit(one_secret, "10.0.0.1", prove(2, 1, 35000).text, &object) == ADMIT_PROOF);
    cr_expect(admit(both, "10.0.0.1", prove(3, 4, 35000).text, &object) == ADMIT_NONE);
}

Test(proofs, an_address_admits_only_a_proxy_that_sends_none_or_a_squid_with_the_credential)
{
    cr_expect(admit(one_secret, "10.0.0.1", "", &object) == ADMIT_NONE);
    cr_expect(admit(one_secret, "127.0.0.1", "", &object) == ADMIT_NONE);
    cr_expect(admit(one_secret, "10.0.0.3", "", &object) == ADMIT_ADDRESS);
    cr_expect(admit(one_secret, "10.0.0.2", "c0.c2", &object) == ADMIT_SQUID);
    cr_expect(admit(one_secret, "10.0.0.2", "c", &object) == ADMIT_NONE);
    cr_expect(admit(one_secret, "10.0.0.2", ".", &object) == ADMIT_NONE);
    cr_expect(admit(one_secret, "10.0.0.1", "c1", &object) == ADMIT_NONE);
}

Test(proofs, addresses_decide_without_a_secret_and_nothing_admits_without_a_directory)
{
    cr_expect(admit(LISTS, "10.0.0.1", "", &object) == ADMIT_ADDRESS);
    cr_expect(admit(LISTS, "10.9.9.9", "", &object) == ADMIT_NONE);
    cr_expect(admit(LISTS " keys=zz", "10.0.0.1", "", &object) == ADMIT_NONE);
    cr_expect(admit(LISTS " keys=", "10.0.0.1", "ffffffff", &object) == ADMIT_NONE);
}

Test(questions, every_option_survives_the_line)
{
    const unsigned flags =
        PEERD_TAKE_STALE | PEERD_HAVE_STALE | PEERD_NO_WAIT | PEERD_ORIGIN_FAILED;
    const peerd_question asked = {"", PEERD_AGAIN, UINT64_MAX, flags, UINT32_MAX};
    const acquire_command command = acquire_format(UINT64_MAX, &asked, true);
    peerd_question read = {0};
    cr_assert(acquire_parse_options(slice_of(strrchr(command.text, ' ') + 1), &read));
    cr_expect(read.attempt == PEERD_AGAIN && read.variant == UINT64_MAX && read.flags == flags &&
              read.wait_ms == UINT32_MAX);
    cr_expect_str_eq(acquire_format(7, &asked, false).text,
                     "acquire-again 7 variant=ffffffffffffffff");
}
