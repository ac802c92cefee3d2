#include <criterion/criterion.h>
#include <openssl/err.h>
#include <openssl/evp.h>
#include <openssl/provider.h>

#include "digest/core/mix.h"
#include "tests/unit/digest/pair.h"

static bool same_key(const char *a, const char *b)
{
    cd_hasher *hasher = cd_hasher_new(NULL);
    const cd_key keys[] = {cd_key_of_url(hasher, a, strlen(a)),
                           cd_key_of_url(hasher, b, strlen(b))};
    cd_hasher_free(hasher);
    return cd_key_equal(&keys[0], &keys[1]);
}

Test(key, is_md5_of_the_method_byte_and_the_url)
{
    const char url[] = "http://example.test/a?b";
    cd_key expected; /* printf '\1http://example.test/a?b' | md5sum */
    cr_assert(cd_key_from_hex("8e5d585b84192681ce6dff1be083a4c1", CD_KEY_HEX_LEN, &expected));
    cd_hasher *hasher = cd_hasher_new(NULL);
    const cd_key key = cd_key_of_url(hasher, url, strlen(url));
    cr_assert(cd_key_equal(&key, &expected));
    cd_hasher_free(hasher);
}

/* Each test has a process of its own, so these change OpenSSL for no other. */
static void expect_keys_without_md5_by_default(void)
{
    const char url[] = "HTTP://example.test/a?b"; /* not plain, so it goes through EVP */
    cd_key expected;
    cr_assert(cd_key_from_hex("8e5d585b84192681ce6dff1be083a4c1", CD_KEY_HEX_LEN, &expected));
    cd_error err = {0};
    cd_hasher *hasher = cd_hasher_new(&err);
    cr_assert_not_null(hasher, "%s", err.text);
    const cd_key key = cd_key_of_url(hasher, url, strlen(url));
    cr_expect(cd_key_equal(&key, &expected));
    cr_expect_eq(ERR_peek_error(), 0);
    cr_expect_null(EVP_MD_fetch(NULL, "MD5", NULL), "others must still be refused MD5");
    cd_hasher_free(hasher);
}

Test(key, is_made_when_the_system_asks_for_fips_algorithms)
{
    cr_assert(EVP_default_properties_enable_fips(NULL, 1));
    expect_keys_without_md5_by_default();
}

/* In a new context, since a library that Criterion uses may have loaded the default provider. */
Test(key, is_made_when_no_loaded_provider_has_md5)
{
    OSSL_LIB_CTX *library = OSSL_LIB_CTX_new();
    OSSL_LIB_CTX *usual = OSSL_LIB_CTX_set0_default(library);
    OSSL_PROVIDER *base = OSSL_PROVIDER_load(NULL, "base");
    cr_assert_not_null(base);
    expect_keys_without_md5_by_default();
    OSSL_PROVIDER_unload(base);
    OSSL_LIB_CTX_set0_default(usual);
    OSSL_LIB_CTX_free(library);
}

Test(key, ignores_only_what_squid_ignores)
{
    cr_expect(same_key("HTTP://Example.TEST:80/a", "http://example.test/a"));
    cr_expect(same_key("https://h:443", "https://h/"));
    cr_expect(same_key("http://user:pass@[::1]:80/", "http://[::1]/"));
    cr_expect_not(same_key("http://h/A", "http://h/a"));
    cr_expect_not(same_key("https://h:80/", "https://h/"));
    cr_expect_not(same_key("http://h:8080/", "http://h:80/"));
    cr_expect_not(same_key("http://h/%41", "http://h/A"));
    cr_expect_not(same_key("Key", "key"));
}

Test(key, does_not_depend_on_what_was_hashed_before)
{
    static const char *const urls[] = {
        "http://h/a", "http://h/b",      "http://H/a",   "http://h/a/", "",
        "https://h/", "http://h:80:80/", "http://h:80/", "http://h"};
    enum { COUNT = sizeof urls / sizeof *urls };
    cd_hasher *used = cd_hasher_new(NULL);
    for (size_t i = 0; i < 2 * COUNT * COUNT; i++) { /* every ordered pair */
        const char *url = urls[i % 2 ? i / 2 % COUNT : i / 2 / COUNT];
        cd_hasher *fresh = cd_hasher_new(NULL);
        const cd_key keys[] = {cd_key_of_url(used, url, strlen(url)),
                               cd_key_of_url(fresh, url, strlen(url))};
        cr_expect(cd_key_equal(&keys[0], &keys[1]), "%s", url);
        cd_hasher_free(fresh);
    }
    cd_hasher_free(used);
}

Test(key, is_the_same_for_plain_and_other_urls_of_any_length)
{
    char plain[1100] = "http://h/";
    char other[sizeof plain] = "HTTP://h/";
    size_t wrong = 0;
    for (size_t len = strlen(plain); len < sizeof plain - 1; len++) {
        plain[len] = other[len] = 'X';
        wrong += !same_key(plain, other);
    }
    cr_expect_eq(wrong, 0);
    cr_expect(same_key("http://a@h/", "http://h/") && same_key("http://h?a/", "http://h/?a/") &&
              same_key("http://h#a/", "http://h/#a/") && same_key("http://aZ/", "http://az/"));
}

static void count_entry(void *count, const cd_entry *entry)
{
    (void)entry;
    ++*(size_t *)count;
}

Test(keyset, matches_an_array_through_growth_removal_and_expiry)
{
    enum { KEYS = 20000 };
    static uint32_t expires[KEYS]; /* 0 for absent */
    cd_keyset *set = cd_keyset_new(1);
    uint64_t seed = 1;
    size_t wrong = 0;
    for (int step = 0; step < 20 * KEYS; step++) {
        const uint32_t n = cd_random_below(&seed, KEYS);
        cd_key key = key_of(n);
        key.bytes[0] %= 2; /* two shards, so that they get large and dense */
        bool added;
        cd_keyset_prefetch(set, &key, 1);
        if (cd_random_below(&seed, 3) == 0) {
            wrong += cd_keyset_remove(set, &key, NULL) != (expires[n] != 0);
            expires[n] = 0;
        } else {
            const uint32_t when = 1 + cd_random_below(&seed, 100);
            wrong += !cd_keyset_put(set, &key, when, &added) || added != (expires[n] == 0);
            expires[n] = when;
        }
    }
    size_t expired = 0;
    size_t due = 0;
    for (unsigned shard = 0; shard < CD_SHARDS; shard++)
        cd_keyset_expire(set, shard, 60, count_entry, &expired);
    for (uint32_t n = 0; n < KEYS; n++) {
        cd_key key = key_of(n);
        key.bytes[0] %= 2;
        due += expires[n] != 0 && expires[n] <= 60;
        wrong += (cd_keyset_find(set, &key) != NULL) != (expires[n] > 60);
    }
    cr_expect_eq(wrong, 0);
    cr_expect_eq(expired, due);
    cd_keyset_free(set);
}
