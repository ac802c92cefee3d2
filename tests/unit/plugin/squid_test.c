#include <criterion/criterion.h>

#include "digest/core/mix.h"
#include "plugin/squid/store/reconcile.h"
#include "plugin/squid/store/variants.h"

enum { NOW = 1704153600 }; /* Tue, 02 Jan 2024 00:00:00 GMT */

static cd_key key_of(uint64_t n)
{
    const uint64_t halves[] = {cd_mix(n), cd_mix(~n)};
    cd_key key;
    memcpy(key.bytes, halves, sizeof halves);
    return key;
}

static void ignore_evicted(void *context, const cd_key *key)
{
    (void)context, (void)key;
}

static void ignore_restored(void *context, const cd_key *key, uint32_t expires)
{
    (void)context, (void)key, (void)expires;
}

static bool never_locked(const void *context, const cd_key *key)
{
    (void)context, (void)key;
    return false;
}

static const model_callbacks nobody = {ignore_evicted, ignore_restored, never_locked};

Test(squid, a_key_goes_with_its_newest_file_only)
{
    enum { FILES = 3000, KEYS = 5000 };
    static uint32_t newest_file[KEYS], key_in[FILES]; /* both from 1 */
    squid_files *files = squid_files_new(1);
    uint64_t random = 1;
    for (int step = 0; step < 100000; step++) {
        const uint32_t n = cd_random_below(&random, FILES);
        const squid_file file = {n % 3 * 31, n * 11000};
        const bool was_newest = key_in[n] && newest_file[key_in[n] - 1] == n + 1;
        cd_key key;
        cr_assert_eq(squid_files_release(files, file, &key), was_newest);
        if (was_newest) {
            const cd_key expected = key_of(key_in[n] - 1);
            cr_assert(cd_key_equal(&key, &expected));
            newest_file[key_in[n] - 1] = 0;
        }
        const uint32_t k = cd_random_below(&random, KEYS);
        key = key_of(k);
        cr_assert_eq(squid_files_has(files, &key), newest_file[k] != 0);
        if (step % 4 != 0) {
            cr_assert(squid_files_put(files, file, &key));
            newest_file[k] = n + 1;
            key_in[n] = k + 1;
        }
    }
    squid_files_free(files);
}

/* The model starts late, and takes every object for larger than it is. */
Test(squid, requests_move_the_hand_to_the_real_one)
{
    enum { ENTRIES = 2000, KEYS = 6000, SLOT = 1000 };
    const slots_geometry geometry = {ENTRIES, ENTRIES, SLOT};
    squid_slots *real = squid_slots_new(geometry, &nobody);
    squid_slots *adjusted = squid_slots_new(geometry, &nobody);
    squid_slots *blind = squid_slots_new(geometry, &nobody);
    uint64_t random = 1;
    for (int step = 0; step < 60000; step++) {
        const cd_key key = key_of(cd_random_below(&random, KEYS));
        const uint64_t bytes = 1 + cd_key_half(&key, 0) % (5 * (uint64_t)SLOT);
        if (squid_slots_has(real, &key)) {
            squid_slots_saw_hit(adjusted, &key);
            continue;
        }
        squid_slots_drop(real, &key);
        squid_slots_put(real, &key, bytes, 0);
        if (step < 7000)
            continue;
        squid_slots_put(adjusted, &key, bytes + SLOT / 5, 0);
        squid_slots_drop(blind, &key);
        squid_slots_put(blind, &key, bytes + SLOT / 5, 0);
    }
    int held = 0, adjusted_wrong = 0, blind_wrong = 0;
    for (uint64_t k = 0; k < KEYS; k++) {
        const cd_key key = key_of(k);
        held += squid_slots_has(real, &key);
        adjusted_wrong += squid_slots_has(adjusted, &key) != squid_slots_has(real, &key);
        blind_wrong += squid_slots_has(blind, &key) != squid_slots_has(real, &key);
    }
    cr_expect(adjusted_wrong < held / 10, "%d of %d", adjusted_wrong, held);
    cr_expect(blind_wrong > 2 * adjusted_wrong, "%d against %d", blind_wrong, adjusted_wrong);
    squid_slots_free(real);
    squid_slots_free(adjusted);
    squid_slots_free(blind);
}

Test(squid, a_full_memory_cache_takes_one_object_a_second)
{
    squid_memory *m = squid_memory_new(3 * (uint64_t)SQUID_PAGE_BYTES, 1, &nobody);
    const cd_key k[] = {key_of(0), key_of(1), key_of(2), key_of(3), key_of(4)};
    for (size_t i = 0; i < 3; i++)
        cr_assert(squid_memory_offer(m, &k[i], SQUID_PAGE_BYTES, NOW));
    squid_memory_confirm(m, &k[0], 0, true);
    cr_assert(squid_memory_offer(m, &k[3], 1, NOW));
    cr_assert_not(squid_memory_offer(m, &k[4], 1, NOW));
    cr_assert(squid_memory_has(m, &k[0]) && !squid_memory_has(m, &k[1]));
    cr_assert(squid_memory_offer(m, &k[4], SQUID_PAGE_BYTES + 1, NOW + 1));
    cr_assert(squid_memory_has(m, &k[3]) && squid_memory_count(m) == 2);
    squid_memory_free(m);
}

static uint32_t bucket_of(const cd_key *key)
{
    return (key->bytes[0] | key->bytes[1] << 8U) & 0x1FFFU;
}

Test(squid, a_list_that_stops_short_speaks_for_the_buckets_that_it_passed)
{
    enum { KEYS = 400, LAST_BUCKET = 6000 };
    static squid_store store;
    store.memory = squid_memory_new(1 << 30, 1, &nobody);
    squid_reconciler reconciler = {.store = &store, .sweeping = true};
    for (uint64_t k = 0; k < KEYS; k++) {
        const cd_key key = key_of(k);
        squid_memory_offer(store.memory, &key, 1, NOW);
    }
    squid_memory_begin_reconcile(store.memory);
    for (uint32_t bucket = 0; bucket <= LAST_BUCKET; bucket += 50) {
        char line[64];
        snprintf(line, sizeof line, "KEY %02X%02X%028X", bucket & 0xFF,
                 bucket >> 8 | (bucket / 50 * 3 % 8) << 5, bucket);
        squid_reconciler_read(&reconciler, slice_of(line));
    }
    while (squid_reconciler_poll(&reconciler))
        continue;
    for (uint64_t k = 0; k < KEYS; k++) {
        const cd_key key = key_of(k);
        cr_assert_eq(squid_memory_has(store.memory, &key), bucket_of(&key) >= LAST_BUCKET);
    }
    squid_memory_free(store.memory);
}

Test(squid, cache_mem_is_the_roundest_size_that_fits)
{
    const struct {
        const char *size, *capacity;
        uint64_t mb;
    } cases[] = {{"216", " 0.1% used, 99.9% free", 256},
                 {"216", " 2.1% used, 97.9% free", 10},
                 {"1023900", "100.0% used,  0.0% free", 1000},
                 {"216", " 0.0% used,  0.0% free", 0}};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        static squid_query s;
        char line[80];
        snprintf(line, sizeof line, "Storage Mem size:\t%s KB", cases[i].size);
        squid_query_read_info(&s, slice_of(line));
        snprintf(line, sizeof line, "Storage Mem capacity:\t%s", cases[i].capacity);
        squid_query_read_info(&s, slice_of(line));
        cr_expect_eq(s.layout.memory_bytes, cases[i].mb << 20, "case %zu", i);
    }
}

#define DATE "\"Tue, 02 Jan 2024 00:00:00 GMT\" "
#define DAY_OLD "\"Mon, 01 Jan 2024 00:00:00 GMT\" "
#define NONE "\"-\" "

static site_conf conf_of(const char *const *patterns)
{
    site_conf conf = site_conf_read(&(squid_settings){0});
    for (; *patterns; patterns++) {
        refresh_line line;
        cr_assert(refresh_line_parse(slice_of(*patterns), &line, NULL));
        cr_assert(refresh_patterns_add(&conf.patterns, &line, NULL));
    }
    return conf;
}

Test(squid, a_reply_expires_when_squid_says)
{
    site_conf conf = conf_of((const char *[]){
        "\\.deb$ 60 50% 600", "-i \\.RPM$ 60 1% 600 override-expire override-lastmod",
        "\\.iso$ 600 0 600 override-expire max-stale=100", "([ 1 1% 1", NULL});
    const struct {
        const char *path, *headers; /* Age, Date, Expires, Last-Modified, Cache-Control */
        uint32_t expires;
    } cases[] = {
        {"/", "- " DATE NONE NONE "\"max-age=60\"", NOW + 60},
        {"/", "45 " DATE NONE NONE "\"Max-Age=60\"", NOW + 15},
        {"/", "- " DATE NONE NONE "\"max-age=60, s-maxage=5\"", NOW + 5},
        {"/", "- " DATE NONE NONE "\"a=\\\"b\\\",max-age=99999999999999\"",
         NOW + (uint32_t)INT32_MAX},
        {"/", "- " DATE NONE NONE "\"no-cache, max-age=60\"", 0},
        {"/", "- " DATE "\"Tuesday, 02-Jan-24 00:01:00 GMT\" " NONE NONE, NOW + 60},
        {"/", "- \"Wed, 03 Jan 2024 00:00:00 GMT\" \"Wed Jan  3 00:01:00 2024\" " NONE NONE,
         NOW + 60},
        {"/", "- " DATE "\"0\" " DAY_OLD NONE, NOW},
        {"/", "- " DATE NONE DAY_OLD NONE, NOW + 86400 / 5},
        {"/", "- " DATE NONE "\"Sat, 01 Jan 2000 00:00:00 GMT\" " NONE, NOW + 3 * 86400},
        {"/?q", "- " DATE NONE DAY_OLD NONE, 0},
        {"/", "- " DATE NONE NONE NONE, 0},
        {"/a.deb", "- " DATE NONE NONE NONE, NOW + 3600},
        {"/a.DEB", "- " DATE NONE NONE NONE, 0},
        {"/a.deb", "- " DATE NONE DAY_OLD NONE, NOW + 36000},
        {"/a.deb", "- " DATE NONE NONE "\"max-age=5\"", NOW + 5},
        {"/a", "- " DATE NONE NONE NONE " id=http://mirrors/a%2edeb", NOW + 3600},
        {"/a.rpm", "- " DATE NONE NONE "\"max-age=5\"", NOW + 3600},
        {"/a.rpm", "- " DATE "\"0\" " NONE NONE, NOW + 3600},
        {"/a.rpm", "- " DATE NONE DAY_OLD NONE, NOW + 3600},
        {"/a.rpm", "- " DATE NONE NONE "\"s-maxage=5\"", NOW + 5},
        {"/a.rpm", "- " DATE NONE NONE "\"max-age=5, proxy-revalidate\"", NOW + 5},
        {"/a.iso", "- " DATE NONE NONE "\"max-age=5\"", NOW + 105},
    };
    cd_hasher *hasher = cd_hasher_new(NULL);
    cd_buf room = {0};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        char line[400];
        snprintf(
            line, sizeof line,
            "%d.500 ::1 GET TCP_MISS 200 HIER_DIRECT ::1 - 1 9 - http://h%s ::1 80 h 5 - - - %s",
            NOW, cases[i].path, cases[i].headers);
        squid_request r;
        cr_assert(squid_access_log_parse(slice_of(line), &r) && r.detailed, "case %zu", i);
        squid_request_key(hasher, &r, &room);
        cr_expect_eq(squid_reply_expiry(&conf, &r), cases[i].expires, "case %zu", i);
    }
    cd_buf_free(&room);
    cd_hasher_free(hasher);
    site_conf_free(&conf);
}

Test(squid, an_object_without_a_url_gets_the_longest_lifetime_that_http_can_have)
{
    site_conf conf = conf_of((const char *[]){"^ftp: 900 0% 900", "\\.deb$ 60 0% 60", ". 1 0% 1",
                                              "unreachable 800 0% 800", NULL});
    const squid_times times = {.timestamp = NOW, .expires = -1, .modified = -1};
    cr_expect_eq(squid_expiry(&conf, times, slice_of("")), NOW + 3600);
    site_conf_free(&conf);
}

/* Each object has a variant of its own, and 24 MB of them pass through the table's 16. */
Test(squid_variants, the_room_of_purged_objects_is_used_again)
{
    squid_variants *v = squid_variants_new(1);
    char language[4000];
    const squid_request r = {.vary_names = slice_of("Accept-Encoding"),
                             .variant_values = {language, sizeof language}};
    memset(language, 'a', sizeof language);
    const cd_key lasting = key_of(0);
    squid_variants_add(v, &lasting, &r, CD_NEVER);
    slice variant;
    for (uint64_t i = 1; i <= 6000; i++) {
        const cd_key key = key_of(i);
        language[snprintf(language, 20, "%ju", (uintmax_t)i)] = 'a';
        squid_variants_add(v, &key, &r, CD_NEVER);
        variant_cursor cursor = squid_variants_take(v, &key);
        cr_assert(!cursor.lacks_some && squid_variants_next(v, &cursor, &variant));
    }
    variant_cursor cursor = squid_variants_take(v, &lasting);
    cr_assert(squid_variants_next(v, &cursor, &variant));
    cr_assert(slice_starts(variant, "accept-encoding aaaa"));
    squid_variants_free(v);
}
