/* The parsers of the nginx plugin. The scenarios check the same facts against a real nginx. */
#include <criterion/criterion.h>
#include <time.h>

#include "plugin/nginx/by_config/access_log.h"
#include "plugin/nginx/cache/cache_file.h"
#include "plugin/nginx/cache/hops.h"
#include "plugin/nginx/cache/misses.h"
#include "plugin/nginx/cache/zone.h"

static nginx_keys keys_of(const char *form, const char *base)
{
    nginx_keys keys = {0};
    cd_error err;
    cr_assert(nginx_key_form_parse(slice_of(form), &keys.form, &err), "%s %s", form, err.text);
    cr_assert(!base || nginx_base_parse(slice_of(base), &keys.base, &err));
    cr_assert(nginx_keys_check(&keys, &err));
    return keys;
}

Test(nginx, keys_and_urls_go_both_ways)
{
    static const struct {
        const char *form, *base, *key, *url;
    } cases[] = {
        {"$scheme://$host$request_uri", NULL, "https://a.test/b?c=%20", "https://a.test/b?c=%20"},
        {"proxy_cache_key \"${scheme}_${HOST}$request_uri v2\";", NULL, "http_a_b/c v2",
         "http://a_b/c"},
        {"\x01$scheme://$http_host$request_uri", NULL, "\x01http://[::1]:81/", "http://[::1]:81/"},
        {"$scheme$request_method$host$request_uri", NULL, "httpGETs.test/", "http://s.test/"},
        {"$host$request_method$request_uri", NULL, "a.testGET/GET/", "http://a.test/GET/"},
        {"$scheme$host$request_uri", "http://Shop.test", "httpshop.test/", "http://shop.test/"},
        {"$scheme$host$request_uri", "http://shop.test", "httpsb.test/", "https://b.test/"},
        {"http://up$request_uri", "https://a.test/", "http://up/b", "https://a.test/b"},
        {"$host$uri$is_args$args", NULL, "a/b c%#\xc3?%20", "http://a/b%20c%25%23%C3?%20"},
        {"$host$uri?$args", NULL, "a/b?", "http://a/b"},
        {"$host$uri", NULL, "a/b?c", "http://a/b%3Fc"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        const nginx_keys keys = keys_of(cases[i].form, cases[i].base);
        nginx_text text;
        cr_assert(nginx_key_to_url(&keys, slice_of(cases[i].key), &text), "%s", cases[i].key);
        cr_assert_str_eq(text.at, cases[i].url);
        cr_assert(nginx_key_from_url(&keys, slice_of(cases[i].url), &text), "%s", cases[i].url);
        cr_assert_str_eq(text.at, cases[i].key);
    }
}

Test(nginx, what_the_key_cannot_have_made_is_refused)
{
    nginx_text text;
    nginx_keys keys = keys_of("$request_method $http_host$request_uri", NULL);
    static const char *const strays[] = {"",          "HEAD a/b",  "GET a",      "GET /b",
                                         "GET u@a/b", "GET a/b c", "GET a/b\r\n"};
    for (size_t i = 0; i < COUNT_OF(strays); i++)
        cr_assert_not(nginx_key_to_url(&keys, slice_of(strays[i]), &text), "%s", strays[i]);

    char longest[NGINX_MAX_URL_LEN + 2] = "GET a/";
    memset(longest + 6, 'x', NGINX_MAX_URL_LEN - 5);
    const size_t fits = NGINX_MAX_URL_LEN - strlen("http://") + strlen("GET ");
    cr_assert(nginx_key_to_url(&keys, (slice){longest, fits}, &text));
    cr_assert_not(nginx_key_to_url(&keys, (slice){longest, fits + 1}, &text));

    keys = keys_of("$uri", "https://a");
    static const char *const others[] = {"http://a/b",     "https://b/b",    "https://a/b?c",
                                         "https://a/%0Ab", "https://a/b%20", "https://a/%2"};
    for (size_t i = 0; i < COUNT_OF(others); i++)
        cr_assert_not(nginx_key_from_url(&keys, slice_of(others[i]), &text), "%s", others[i]);
}

Test(nginx, keys_that_are_not_urls_are_refused)
{
    static const char *const forms[] = {
        "$host",          "$request_uri$host", "$host$host$uri", "$host$uri$slice_range",
        "$host$uri$args", "$hostname$uri",     "a\";b $uri",     "$uri$"};
    for (size_t i = 0; i < COUNT_OF(forms); i++)
        cr_assert_not(nginx_key_form_parse(slice_of(forms[i]), &(nginx_key_form){0}, NULL), "%s",
                      forms[i]);
}

Test(nginx, a_pasted_cache_path_is_understood)
{
    nginx_zone zone;
    cr_assert(nginx_zone_parse(slice_of("proxy_cache_path \"/var/my cache/\"\tlevels=1:2 "
                                        "keys_zone=site:10m max_size=2G inactive=1h30m "
                                        "use_temp_path=off;"),
                               &zone, NULL));
    cr_assert_str_eq(zone.name, "site");
    cr_assert_eq(zone.index_bytes, 10 << 20);
    cr_assert_eq(zone.max_bytes, 2ULL << 30);
    cr_assert_eq(zone.inactive_s, 5400);
    cd_key name;
    cr_assert(cd_key_from_hex("00112233445566778899aabbccddef12", CD_KEY_HEX_LEN, &name));
    const nginx_path path = nginx_zone_path(&zone, &name);
    cr_assert_str_eq(path.text, "/var/my cache/2/f1/00112233445566778899aabbccddef12");

    static const char *const wrong[] = {"cache keys_zone=z:1m",
                                        "/c",
                                        "/c keys_zone=z{:1m",
                                        "/c keys_zone=z:1m levels=3",
                                        "/c keys_zone=z:1m levels=1:1:1:1",
                                        "/c keys_zone=z:1m max_size=99999999999999g",
                                        "/c keys_zone=z:1m inactive=soon"};
    for (size_t i = 0; i < COUNT_OF(wrong); i++)
        cr_assert_not(nginx_zone_parse(slice_of(wrong[i]), &zone, NULL), "%s", wrong[i]);
}

Test(nginx, a_second_zone_is_added_and_the_same_one_replaced)
{
    static nginx_zones zones;
    static const char *const given[] = {"/a keys_zone=a:1m", "/b keys_zone=b:1m",
                                        "/c keys_zone=a:1m", "/b keys_zone=d:1m"};
    for (size_t i = 0; i < COUNT_OF(given); i++)
        cr_assert(nginx_zones_add(&zones, slice_of(given[i]), NULL));
    cr_assert_eq(zones.count, 2);
    cr_assert_eq(zones.replaced, 2);
    cr_assert_str_eq(zones.at[0].dir, "/c");
    cr_assert_str_eq(zones.at[1].name, "d");
    for (size_t i = zones.count; i <= NGINX_MAX_ZONES; i++) {
        char text[64];
        snprintf(text, sizeof text, "/z%zu keys_zone=z%zu:1m", i, i);
        cr_assert_eq(nginx_zones_add(&zones, slice_of(text), NULL), i < NGINX_MAX_ZONES);
    }
}

Test(nginx, only_the_siblings_own_hop_is_removed)
{
#define TWO_HOPS "1.1 edge (a, b), 1.1 west (squid/5.7)"
    static const struct {
        const char *via, *value, *before;
    } cases[] = {
        {TWO_HOPS, TWO_HOPS, "1.1 edge (a, b)"},
        {TWO_HOPS, "HIT from west:3128", ""},
        {TWO_HOPS, "Hit from edge, HIT from west", "Hit from edge"},
        {TWO_HOPS, "HIT from northwest", "HIT from northwest"},
        {TWO_HOPS, "edge; detail=\"a, west\"", "edge; detail=\"a, west\""},
        {TWO_HOPS, "edge; hit, west;hit;detail=match", "edge; hit"},
        {"1.1 west (squid)", "HIT from cluster", ""},
        {"1.1 a, 1.1 b (other, 2)", "1.1 a, 1.1 b (other, 2)", "1.1 a"},
        {"", "HIT", ""},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        cr_assert(slice_is(nginx_before_last_hop(slice_of(cases[i].value), slice_of(cases[i].via)),
                           cases[i].before),
                  "case %zu", i);
}

Test(nginx, log_lines_lose_their_escapes)
{
    nginx_request request;
    cr_assert(nginx_request_parse(slice_of("GET 200 HIT a/b c\\x22\\xC3"), &request));
    cr_assert(slice_is(request.cache_status, "HIT"));
    cr_assert_str_eq(request.key.at, "a/b c\"\xc3");
    cr_assert_not(nginx_request_parse(slice_of("GET 200 HIT a\\x2"), &request));
    cr_assert_not(nginx_request_parse(slice_of("::1 - - [1/Jan/2024] \"GET /\" 200"), &request));
}

Test(nginx, the_purge_log_has_times_and_only_purges)
{
    nginx_request request;
    uint64_t logged_ms;
    cr_assert(nginx_purge_parse(slice_of("1700000000.012 PURGE 204 - a/b"), &logged_ms, &request));
    cr_assert_eq(logged_ms, 1700000000012);
    cr_assert_str_eq(request.key.at, "a/b");
    cr_assert_not(nginx_purge_parse(slice_of("1700000000.012 GET 200 - a"), &logged_ms, &request));
    cr_assert_not(nginx_purge_parse(slice_of("PURGE 200 - a/b"), &logged_ms, &request));
}

Test(nginx, a_copy_is_never_dated_later_than_its_fetch)
{
    const cd_key url = {{1}};
    const nginx_arrival any = {UINT64_MAX};
    const nginx_arrival relayed = {UINT64_MAX, true};
    nginx_misses misses;
    nginx_misses_init(&misses, 0);
    cr_assert_eq(nginx_misses_end(&misses, &url, any, 50), 0, "no miss was seen");

    nginx_misses_begin(&misses, &url, false, 100);
    nginx_misses_begin(&misses, &url, false, 200);
    cr_assert_eq(nginx_misses_end(&misses, &url, (nginx_arrival){99}, 250), 0, "an older file");
    cr_assert_eq(nginx_misses_end(&misses, &url, any, 300), 100);
    cr_assert_eq(nginx_misses_end(&misses, &url, any, 400), 100, "the first may end last");

    nginx_misses_begin(&misses, &url, true, 500);
    cr_assert_eq(nginx_misses_end(&misses, &url, relayed, 600), 0, "a sibling's copy");
    nginx_misses_begin(&misses, &url, true, 700);
    cr_assert_eq(nginx_misses_end(&misses, &url, any, 800), 700, "the sibling failed");

    nginx_misses_begin(&misses, &url, false, 900);
    nginx_misses_abandon(&misses, &url);
    nginx_misses_begin(&misses, &url, false, 1000);
    nginx_misses_begin(&misses, &url, false, 1000);
    cr_assert_eq(nginx_misses_end(&misses, &url, relayed, 1100), 1000, "the origin's own header");
    nginx_misses_begin(&misses, &url, false, 9000000);
    cr_assert_eq(nginx_misses_end(&misses, &url, any, 9000100), 9000000,
                 "one miss had become a hit");
    nginx_misses_free(&misses);
}

enum { HEADER_BYTES = 336, STORED = 10000, VALID_UNTIL = 13600 };

/* As nginx writes it where a word and a time have 64 bits. */
static cd_span file_with(const char *response, uint8_t bytes[static 1024])
{
    if (sizeof(uintptr_t) != 8 || sizeof(time_t) != 8)
        cr_skip_test("the offsets are those of a 64-bit machine");
    memset(bytes, 0, HEADER_BYTES);
    const uint16_t start = HEADER_BYTES + sizeof "\nKEY: a/b";
    const uint16_t end = (uint16_t)(start + strlen(response));
    memcpy(bytes, (int64_t[]){5, VALID_UNTIL, 0, 0, 0, STORED}, 48);
    memcpy(bytes + 54, (uint16_t[]){start, end}, 4);
    sprintf((char *)bytes + HEADER_BYTES, "\nKEY: a/b\n%s", response);
    return (cd_span){bytes, end};
}

Test(nginx, a_file_is_shared_for_no_longer_than_anyone_allowed)
{
#define OK "HTTP/1.1 200 OK\r\n"
    static const struct {
        const char *response;
        uint32_t until;
        int64_t age_s; /* ten seconds after it was stored */
    } cases[] = {
        {OK "\r\n", VALID_UNTIL, 10},
        {OK "Cache-Control: max-age=60\r\n", VALID_UNTIL, 10}, /* the site overruled it */
        {OK "cache-control: S-MAXAGE=3600, max-age=1\r\nAge: 3000\r\n", STORED + 600, 3010},
        {OK "Cache-Control: max-age=3600\nX-Accel-Expires: 100\n", STORED + 100, 3510},
        {OK "X-Accel-Expires: @4600\r\n", VALID_UNTIL, 10},
        {OK "Cache-Control: public\r\nCache-Control: x, private=\"a\"\r\n", 0},
        {OK "Set-Cookie: a=b\r\n", 0},
        {"HTTP/1.1 404 Not Found\r\n", 0},
        {"", 0},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        uint8_t bytes[1024];
        nginx_file file;
        cr_assert(nginx_file_parse(file_with(cases[i].response, bytes), &file, NULL));
        cr_assert(slice_is(file.key, "a/b"));
        const nginx_sharing sharing = nginx_file_sharing(&file);
        cr_assert_eq(sharing.until, cases[i].until, "case %zu", i);
        if (cases[i].until)
            cr_assert_eq(STORED + 10 - sharing.aged_since, cases[i].age_s, "case %zu", i);
    }
}

Test(nginx, a_cut_or_foreign_file_is_refused)
{
    uint8_t bytes[1024];
    const cd_span whole = file_with("HTTP/1.1 200 OK\r\n\r\n", bytes);
    nginx_file file;
    cd_error err;
    for (size_t len = 0; len < whole.len; len++) {
        cr_assert_not(nginx_file_parse((cd_span){bytes, len}, &file, &err));
        cr_assert_eq(err.code, CD_TRUNCATED);
    }
    memset(bytes + 54, 0, 2);
    cr_assert_not(nginx_file_parse(whole, &file, &err));
    cr_assert_eq(err.code, CD_CORRUPT);
    bytes[0]++;
    cr_assert_not(nginx_file_parse(whole, &file, &err));
    cr_assert_eq(err.code, CD_UNSUPPORTED);
}
