/* What the readers make of hosts, ranges and the fields about caching, in each vendor's words. */
#include "digest/replay/log/fields/caching.h"
#include "tests/unit/replay/log_fixture.h"

#define COMMON "::1 - - [01/Jan/2025:00:00:00 +0000] \"GET /a HTTP/1.1\" "
#define COMBINED COMMON "200 9 \"-\" \"curl/8\" "
#define SQUID(result) "1735689600.000 120 c " result "/200 9 GET http://h/a - "
#define OUR_SQUID \
    "1735689600.000 c GET TCP_MISS 200 HIER_DIRECT ::1 - 120 9 - http://h/a ::1 80 h 200 - - - - "
#define HAPROXY(server) \
    "::1:5 [01/Jan/2025:00:00:00.000] in " server " 1/2/3/120/400 200 9 - - ---- 0/0 "
#define JSON(members) "{\"ts\":1735689600,\"url\":\"/a\",\"status\":200," members "}"

enum { YES = CACHEABLE_YES, NO = CACHEABLE_NO, HIT = CACHE_STATUS_HIT, MISS = CACHE_STATUS_MISS };

static bool same_caching(caching a, caching b)
{
    return memcmp(&a, &b, sizeof a) == 0;
}

Test(caching, every_format_in_its_own_units)
{
    static const struct {
        caching wanted; /* lifetime, origin's time, cacheable, hit or miss */
        const char *text;
        char *log_format;
    } cases[] = {
        {{0}, COMBINED},
        {{0, 120, 0, MISS}, SQUID("TCP_MISS") "HIER_DIRECT/::1 -"},
        {{0, 0, 0, MISS}, SQUID("TCP_MISS") "CD_SIBLING_HIT/::1 -"},
        {{0, 0, YES, HIT}, SQUID("TCP_IMS_HIT") "HIER_NONE/- -"},
        {{60, 120, YES, MISS},
         SQUID("TCP_MISS") "HIER_DIRECT/::1 - [Cache-Control: no-cache\\r\\n] "
                           "[HTTP/1.1 200 OK\\r\\ncache-control: max-age=60\\r\\n\\r]"},
        {{0, 120, NO, MISS}, OUR_SQUID "\"-\" \"-\" \"-\" \"private\""},
        {{60, 120, YES, MISS}, OUR_SQUID "\"-\" \"Wed, 01 Jan 2025 00:01:00 GMT\" \"-\" \"-\""},
        {{0, 0, YES, HIT}, COMMON "200 9 TCP_MEM_HIT:HIER_NONE"},
        {{0, 120, 0, MISS}, COMBINED "rt=0.400 uct=\"0.001\" urt=\"0.020, 0.100\" cs=EXPIRED"},
        {{60, 0, YES, MISS}, COMBINED "\"-\" MISS \"public, max-age=60\""},
        {{0, 120}, COMBINED "80 0.400 [default-web-80] [] 10.1.0.1:80 9 0.120 200 a1b2"},
        {{0, 0, NO, MISS},
         "[g] ::1 / - - - [01/Jan/2025:00:00:00 +0000] \"GET /a HTTP/1.1\" 200 9 \"-\" \"-\" "
         "\"BYPASS\" \"h.test\" \"-\""},
        {{0, 120}, HAPROXY("b/s") "\"GET /a HTTP/1.1\""},
        {{0, 120}, HAPROXY("b/s") "{no-cache} \"GET /a HTTP/1.1\""},
        {{60, 120, YES}, HAPROXY("b/s") "{no-cache} {max-age=60} \"GET /a HTTP/1.1\""},
        {{0, 120, 0, MISS},
         HAPROXY("b/s") "\"GET /a HTTP/1.1\"\n" HAPROXY("b/<CACHE>") "\"GET /a HTTP/1.1\""},
        {{0, 120},
         "2025-01-01T00:00:00.000412Z web ::1:2 ::1:80 0.001 0.120412 0.002 200 200 0 9 \"GET "
         "http://h/a HTTP/1.1\""},
        {{0, 120},
         "[2025-01-01T00:00:00.000Z] \"GET /a HTTP/2\" 200 - 0 9 400 120 \"-\" \"c\" \"i\" \"h\" "
         "\"u\""},
        {{0, 120, 0, MISS},
         "#Fields: cs-uri-stem x-edge-result-type time-taken "
         "time-to-first-byte\n/a\tRefreshHit\t0.400\t0.120"},
        {{0, 0, YES, HIT}, "#Fields: cs-uri-stem x-edge-result-type time-taken\n/a\tHit\t0.400"},
        {{0, 120, 0, MISS},
         "#Fields: cs-uri-stem s-action time-taken cs(Cache-Control)\n/a TCP_NC_MISS 120 no-cache"},
        {{0}, "#Fields: cs-uri-stem time-taken\n/a 120"},
        {{0, 120, NO, MISS},
         JSON("\"CacheCacheStatus\":\"dynamic\",\"OriginResponseTime\":120000000")},
        {{0, 120, 0, MISS}, JSON("\"CacheCacheStatus\":\"miss\",\"OriginResponseDurationMs\":120")},
        {{0}, JSON("\"CacheCacheStatus\":\"unknown\",\"OriginResponseDurationMs\":0")},
        {{0, 120}, JSON("\"origin_response_time\":0.12")},
        {{60, 120, YES, MISS},
         JSON("\"cacheStatus\":\"0\",\"cacheable\":\"1\",\"maxAgeSec\":\"60\","
              "\"turnAroundTimeMSec\":\"120\"")},
        {{0, 0, NO, MISS}, JSON("\"cacheStatus\":\"0\",\"cacheable\":\"0\",\"maxAgeSec\":\"60\"")},
        {{0, 120, NO, MISS}, JSON("\"response_state\":\"HITPASS\",\"time_elapsed\":120000")},
        {{0, 0, YES, HIT}, JSON("\"response_state\":\"HIT-CLUSTER\",\"obj_ttl\":3.5")},
        {{0, 120}, JSON("\"upstream_service_time\":\"120\",\"duration\":400")},
        {{0, 120}, JSON("\"OriginDuration\":120000000,\"Duration\":400000000")},
        {{0},
         JSON("\"duration\":400,\"request_time\":0.4,\"http_cache_control\":\"no-cache\",\"state\":"
              "\"Ohio\"")},
        {{60, 120, YES},
         JSON("\"logger\":\"http.log.access\",\"duration\":0.12,\"request\":{\"headers\":{\"Cache-"
              "Control\":[\"no-cache\"]}},"
              "\"resp_headers\":{\"Cache-Control\":[\"public\",\"max-age=60\"]}")},
        {{60, 120, YES, MISS}, "url;Cache hit;TTL;Origin time (ms)\n/a;false;60;120"},
        {{0, 0, YES, HIT}, "url,status,code\n/a,HIT,200"},
        {{0}, "key,ttl\n17,0"},
        {{60, 120, YES, MISS},
         "/a MISS 0.120 \"max-age=60\"",
         "$uri $upstream_cache_status $upstream_response_time \"$sent_http_cache_control\""},
        {{0, 120, NO, MISS}, "/a pass 120000", "%U %{Varnish:handling}x %D"},
        {{60, 120, YES, MISS},
         "/a MISS 120 max-age=60 no-store",
         "%U %{X-Cache}o %{ms}T %{Cache-Control}o %{Cache-Control}i"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        READ_WITH((trace_settings){.log_format = cases[i].log_format}, cases[i].text);
        const caching got = requests[0].caching;
        cr_expect(same_caching(got, cases[i].wanted), "{%u, %u, %u, %u} from %s", got.lifetime_s,
                  got.origin_ms, got.cacheable, got.cache_status, cases[i].text);
    }
}

Test(caching, words_for_hit_and_miss)
{
    static const struct {
        const char *text;
        int status;
    } cases[] = {
        {"TCP_REFRESH_UNMODIFIED", MISS},
        {"TCP_REFRESH_HIT", MISS},
        {"TCP_DENIED", 0},
        {"STALE", HIT},
        {"REVALIDATED", MISS},
        {"MISS, HIT", HIT},
        {"HIT, MISS", MISS},
        {"Miss from child, Hit from parent", MISS},
        {"HIT from pass.test", HIT},
        {"a; hit, b; fwd=stale", MISS},
        {"Souin; hit; ttl=9; key=GET-/miss", HIT},
        {"cache hit", HIT},
        {"stream_hit", HIT},
        {"Error", 0},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        caching got = {0};
        cr_expect(caching_read_status(slice_of(cases[i].text), &got), "%s", cases[i].text);
        cr_expect(got.cache_status == cases[i].status, "%s", cases[i].text);
    }
}

Test(caching, cache_control_as_a_shared_cache_reads_it)
{
    static const struct {
        const char *text;
        caching wanted;
    } cases[] = {
        {"s-maxage=60, max-age=0", {60, 0, YES}},
        {"Max-Age=60,s-maxage=0", {0, 0, NO}},
        {"public%2C%20max-age%3D60", {60, 0, YES}},
        {"max-age=60, private", {0, 0, NO}},
        {"no-cache=\"Set-Cookie\", max-age=60", {60, 0, YES}},
        {"public", {0, 0, YES}},
        {"max-age=99999999999999999999", {UINT32_MAX, 0, YES}},
        {"must-revalidate", {0}},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        caching got = {0};
        cr_expect(caching_read_control(slice_of(cases[i].text), &got), "%s", cases[i].text);
        cr_expect(same_caching(got, cases[i].wanted), "%s", cases[i].text);
    }
}

Test(ranges, each_is_one_object_however_it_is_written)
{
    READ(COMMON "206 100 \"-\" \"-\" \"bytes=0-99\"\n" COMMON
                "206 100 \"-\" \"-\" \"bytes=100-199\"\n" COMMON
                "200 900 \"-\" \"-\" \"bytes=0-99\"\n" COMMON "200 900\n",
         "time,url,status,range\n1735689601,/a,206,0-99\n1735689601,/a,206,bytes 100-199/900\n"
         "1735689601,/a,206,bytes%3D0-99\n1735689601,/a,206,bytes=-99\n",
         "#Fields: time cs-uri sc-status sc-range-start sc-range-end\n1735689602 /a 206 100 199\n");
    cr_assert(!same_key(0, 1) && !same_key(0, 2) && same_key(2, 3) && same_key(0, 4));
    cr_assert(same_key(1, 5) && same_key(0, 6) && !same_key(0, 7) && same_key(1, 8));
    cr_assert(!warns("206"));
    READ(COMMON "206 100\n");
    cr_assert(warns("no range"));
}

Test(ranges, slices)
{
    READ_WITH(
        (trace_settings){.slice_bytes = 1000},
        "url,status,size,range\n/a,200,2500,-\n/a,206,2,999-1000\n/a,206,500,2000-\n"
        "/a,206,10,bytes 2100-2109/2500\n/a,206,500,2000-999999999\n/a,304,0,-\n/b,200,7,-\n");
    static const struct {
        size_t same_as;
        uint64_t size_bytes;
    } wanted[] = {{0, 1000}, {1, 1000}, {2, 500},  {0, 1000}, {1, 1000},
                  {2, 500},  {2, 500},  {2, 1000}, {0, 0},    {9, 7}};
    cr_assert(summary.requests == COUNT_OF(wanted));
    cr_assert(!same_key(0, 1) && !same_key(1, 2) && !same_key(0, 9));
    for (size_t i = 0; i < COUNT_OF(wanted); i++)
        cr_expect(same_key(i, wanted[i].same_as) && requests[i].size_bytes == wanted[i].size_bytes,
                  "request %zu", i);
}

Test(hosts, the_machine_is_not_the_site)
{
    READ("host,ip,path,size\nweb-1,::1,/a,9\nweb-2,::1,/a,9\n");
    cr_assert(same_key(0, 1) && warns("taken for the machine"));
    READ("host,ip,path,size\nshop,::1,/a,9\nblog,::1,/a,8\n");
    cr_assert(!same_key(0, 1) && !warns("\"host\""));
    READ("host,ip,path,size\na.test,::1,/a,9\nb.test,::1,/a,9\n");
    cr_assert(!same_key(0, 1) && warns("same paths"));
    READ("host,ip,path\na.test,::1,/a\n", "host,ip,path\nb.test,::1,/a\n");
    cr_assert(!same_key(0, 1) && warns("each have one host"));

    char choice[] = "host=host";
    char *items[] = {choice};
    READ_WITH(((trace_settings){.fields = {items, 1}}), "host,path,size\nweb-1,/a,9\nweb-2,/a,9\n");
    cr_assert(!same_key(0, 1) && !warns("\"host\""));
}

Test(hosts, each_vendors_name_for_the_site)
{
    /* Azure Application Gateway's `host` is the backend's, and its `requestUri` has no query. */
    READ("{\"originalHost\":\"a.test\",\"host\":\"app.test\",\"requestUri\":\"/a\"}\n"
         "{\"originalHost\":\"b.test\",\"host\":\"app.test\",\"requestUri\":\"/a\"}\n");
    cr_assert(!same_key(0, 1));
    READ("{\"originalRequestUriWithArgs\":\"/a?1\",\"requestUri\":\"/a\"}\n"
         "{\"originalRequestUriWithArgs\":\"/a?2\",\"requestUri\":\"/a\"}\n");
    cr_assert(!same_key(0, 1));
    /* Suricata */
    READ("{\"http\":{\"hostname\":\"a.test\",\"url\":\"/a\"}}\n"
         "{\"http\":{\"hostname\":\"b.test\",\"url\":\"/a\"}}\n");
    cr_assert(!same_key(0, 1));
    /* OpenTelemetry */
    READ("server.address,client.address,url.path\na.test,::1,/a\nb.test,::1,/a\n");
    cr_assert(!same_key(0, 1));
}

Test(names, of_the_time_and_the_size)
{
    READ("time_micros,cs_uri,written_bytes\n1735689600000000,/a,9\n");
    cr_assert(summary.readings[0].role_count == 3 && requests[0].size_bytes == 9);
}

Test(hosts, a_shippers_fields_are_not_the_requests)
{
    READ("{\"log\":{\"file\":{\"path\":\"/srv/a.log\"}},\"e\":{\"uri\":\"/"
         "a\",\"request\":{\"bytes\":5},\"response\":{\"bytes\":9}}}\n");
    cr_assert(requests[0].url_len == 2 && requests[0].size_bytes == 9);
}

Test(reading, has_each_role_with_its_field_and_value)
{
    READ("request,path,when,ts,bytes,cache\nPOST,/b,x,1735689600,1,MISS\nGET,/"
         "\xe9,x,1735689600,9,HIT\n",
         COMMON "200 9\n", COMMON "200 8\n");
    const log_reading *r = &summary.readings[0];
    char rows[400] = "";
    for (size_t i = 0; i < r->role_count; i++)
        snprintf(rows + strlen(rows), sizeof rows - strlen(rows), "%s %s %s|", r->roles[i].role,
                 r->roles[i].field, r->roles[i].value);
    cr_assert_str_eq(rows, "url path /%E9|time ts 2025-01-01 00:00:00 UTC|method request GET|size "
                           "bytes 9 bytes|cache cache hit|");
    cr_assert(summary.reading_count == 2 && r->line == 3 && strcmp(r->format_name, "csv") == 0);
}
