/* digest-replay's readers, from the bytes of a file to requests. */
#include <stdlib.h>
#include <zlib.h>

#include "digest/replay/log/trace.h"
#include "tests/fuzz/fuzz.h"

enum { BATCH = 100, MAX_BATCHES = 20, MAX_FILES = 3 };

static void check_request(const request *r, uint64_t now_ms, size_t files)
{
    const caching *c = &r->caching;
    REQUIRE(r->time_ms >= now_ms && r->file < files);
    REQUIRE(c->cacheable != CACHEABLE_NO || c->lifetime_s == 0);
    REQUIRE(c->cache_status != CACHE_STATUS_HIT || c->origin_ms == 0);
}

static bool is_printable(const char *text)
{
    while (*text >= ' ' && *text < 0x7f)
        text++;
    return *text == '\0';
}

static void check_readings(const trace_summary *summary)
{
    REQUIRE(summary->reading_count > 0);
    for (const log_reading *r = summary->readings; r < summary->readings + summary->reading_count;
         r++) {
        REQUIRE(r->line > 0 && is_printable(r->object));
        for (size_t i = 0; i < r->role_count; i++)
            REQUIRE(is_printable(r->roles[i].field) && is_printable(r->roles[i].value));
    }
}

/* One line of a block trace can be a million requests, so this stops early. */
static bool read_trace(const trace_settings *settings, char *const *paths, size_t count)
{
    cd_error err;
    trace *t = trace_new(settings, paths, count, &err);
    bool ok = t != NULL;
    uint64_t now_ms = 0;
    for (size_t batches = 0, got = BATCH; ok && got == BATCH && batches < MAX_BATCHES; batches++) {
        request batch[BATCH];
        ok = trace_read(t, batch, BATCH, &got, &err);
        for (size_t i = 0; ok && i < got; now_ms = batch[i++].time_ms)
            check_request(&batch[i], now_ms, count);
        REQUIRE(!ok || (trace_progress(t) >= 0 && trace_progress(t) <= 1));
    }
    for (skip_reason r = 0; ok && r < SKIP_REASONS; r++) {
        const skipped_lines *skip = &trace_summarise(t)->skips[r];
        REQUIRE(skip->count == 0 || (skip->count < UINT32_MAX && skip->first_line > 0));
    }
    REQUIRE(ok ? trace_summarise(t)->requests > 0 : err.code != CD_OK && err.text[0]);
    if (ok)
        check_readings(trace_summarise(t));
    trace_free(t);
    return ok;
}

/* Files, with a form feed between each two. */
static bool run_logs(cd_span input)
{
    static const char *const names[MAX_FILES] = {"log", "log.1", "log.2"};
    char *paths[MAX_FILES];
    size_t count = 0;
    slice rest = text_of(input);
    do {
        const bool whole = count == MAX_FILES - 1 || (input.len > 0 && input.data[0] == 0x1f);
        const slice file = whole ? rest : slice_until(&rest, '\f');
        rest.len = whole ? 0 : rest.len;
        paths[count] = fuzz_file(names[count], (cd_span){(const uint8_t *)file.at, file.len});
        count++;
    } while (rest.len > 0);
    const trace_settings settings = {.slice_bytes = input.len % 2 * 4096};
    const bool ok = read_trace(&settings, paths, count);
    while (count > 0)
        free(paths[--count]);
    return ok;
}

#define SQUID_LINE "1700000000.250 12 10.0.0.1 TCP_MISS/200 900 GET http://h/a? - HIER_DIRECT/h -\n"
#define COMMON_LINE "10.0.0.1, ::1 - a [10/Oct/2020:13:55:36 -0700] \"GET /a?b HTTP/1.1\" 200 23\n"

static const char *const log_seeds[] = {
    SQUID_LINE "1700000000.100 10.0.0.2 GET TCP_HIT 304 HIER_NONE - - 0 9 - http://h/b \"x\"\n",
    "Title\r\nh.test:80 " COMMON_LINE "\f" COMMON_LINE "\f" SQUID_LINE,
    "Mar  4 10:00:00 h p[7]: " COMMON_LINE "<134>1 2025-03-04T10:00:00Z h p 7 - [a b] " COMMON_LINE,
    "\x1b[36mweb-1 | \x1b[0m2025-03-04T10:00:00.1Z stdout F " SQUID_LINE "[pod/a/b] " SQUID_LINE,
    "{\"log\":\"::1 - - [10/Oct/2020:13:55:36 +0000] \\\"GET /\\u00e9\\\" 200 -\\n\"}\n",
    "#Version: 1.0\n#Date: 2025-01-02 00:00:00\n#Fields: time c-ip cs-method cs-uri-stem "
    "cs-uri-query cs(Host) sc-status\n10:00:00 ::1 GET \"/a\" q h "
    "200\n10:00:01\t::1\tGET\t/\t-\th\t200\n",
    "h2 2025-03-04T10:00:00.000412Z app/w 10.0.0.1:28 - 0 0 0 200 200 34 36 \"GET http://h:80/ "
    "HTTP/2\"\n",
    "10.0.0.1:53 [25/Feb/2019:16:19:48.143] in~ b/s 0/0/7/1/1 200 +11 - - ---- 0/0 {a} \"GET / "
    "HTTP/1.1\"\n",
    "[\n{\"ts\":1.7e9,\"logger\":\"http.log.access\",\"request\":{\"method\":\"GET\",\"host\":"
    "\"h\","
    "\"uri\":\"/"
    "\\ud83d\\ude00\\x22\",\"headers\":{\"A\":[\"]\",{}]}},\"size\":null,\"status\":200},\n]\n",
    "{\"n\":1,\"records\":[{\"url\":\"/a\\\"]\",\"a\":[{}]},\n{\"url\":\"/"
    "b\",\n\"requestId\":1}]}\n",
    "time:1700000000\turi:/a\tstatus:200\fts=1700000001 url=\"/a\\\"b\" msg=\"\" status=200 x\n",
    "HIT|200|1741946400000|9|7|::1|-|https://h/a|DE\f"
    "2025-03-14\t10:00:00\tA\t9\t::1\tGET\th\t/a\t200\t-\tc\t-\t-\tMiss\ti\n",
    "sep=;\nDate;Time;URL;Size (B);Note\n13/02/25;1:02:03 PM;\"/a\"\"b\";1.234;\"x\ny\"\n;;;;\n",
    "\ttimestamp\tkey\thost\n0\tFeb 29, 2024 @ "
    "15:00:05.1\tk\t10.0.0.1\n1\t20240229150005\tk\t::1\n",
    "[g] ::1 / - - - [14/Mar/2025:10:00:00 +0000] \"GET /a?b HTTP/1.1\" 206 9000 \"-\" \"-\" "
    "\"MISS\" \"h\" \"bytes=4000-12999\"\n",
    "[2025-03-14T10:00:00.000Z] \"GET /a HTTP/2\" 200 - via - \"-\" 0 9 5 4 \"-\" \"c\" \"i\" "
    "\"h\" \"u\" c a b ::1 - r\n",
    "o b [06/Feb/2019:00:00:38 +0000] ::1 - i REST.GET k \"GET /k HTTP/1.1\" 200 - 9 9 7 6 "
    "\"-\"\n\f"
    "[24/Jan/2022:16:51:02 +0000] HIT - 200 - GET http h \"/a\" [Client ::1] [Length 9]\n",
    "::1 - - [10/Oct/2020:13:55:36 -0700] \"GET /a HTTP/1.1\" 206 23 \"-\" \"b\" h.test TCP_MISS:X "
    "urt=\"0.1, 0.2 : -\" \"max-age=5\" [] 1:2 3 0.5 \"bytes 0-22/90\"\n",
    "::1:53 [25/Feb/2019:16:19:48.143] i b/<CACHE> 0/0/7/1/1 206 11 - - ---- 0/0 {h.test|bytes=-5} "
    "{MISS|private} \"GET https://h.test/a HTTP/2.0\" 0/0 h.test/TLS/c\n"
    "::1:53 [25/Feb/2019:16:19:49.143] i b/s 0/0/7/1/1 200 11 - - ---- 0/0 \"GET /a HTTP/1.1\"\n",
    "1700000000.1 9 c TCP_MISS/206 9 GET http://h/a - FIRSTUP_PARENT/p - [Range: "
    "bytes=0-1,5-9\\r\\n] "
    "[HTTP/1.1 206\\r\\nExpires: 0\\r\\nCache-Control: s-maxage=9\\r\\n]\n"
    "1700000000.2 c GET TCP_MISS 200 HIER_DIRECT - - 3 9 - http://h/b \"-\" \"1700000900\" \"-\" "
    "\"public\"\n",
    "{\"@version\":1,\"host\":\"a\",\"request\":\"GET\",\"reqPath\":\"a\",\"size_kb\":1.5,"
    "\"cacheStatus\":0,"
    "\"ttl\":6e1,\"cacheable\":true,\"OriginResponseTime\":9,\"resp_headers\":{\"Cache-Control\":["
    "\"a\",\"no-cache\"]}}\n",
    "#fields\tts\turi\tsc-range-start\tsc-range-end\tx-edge-result-type\ttime-taken\n1\t/"
    "a\t5\t9000\tMiss\t0.5\n",
    "1 1190146243.326 http://w/a -\n2 1190146243.327 http://w/b save\n",
    "0,100,1024,r,0.5\n1,7,512,W,0.75\n",
    "230027 8 0 0\n1842745 64 0 1\n\fkey\n1\n2\n# three\n",
    NULL,
};

static void seed_encodings(seeds *out)
{
    static const char text[] = SQUID_LINE;
    cd_buf *wide = seeds_add(out);
    cd_buf_put_uint(wide, 0xfeff, 2);
    for (const char *c = text; *c; c++)
        cd_buf_put_uint(wide, (uint8_t)*c, 2);

    cd_buf *zstd = seeds_add(out); /* one stored block */
    cd_buf_put(zstd,
               "\x28\xb5\x2f\xfd\x00\x00\x21\x00\x00"
               "1\n2\n",
               13);

    uint8_t packed[2 * sizeof text];
    z_stream z = {.next_in = fuzz_exact_copy(text, sizeof text - 1),
                  .avail_in = sizeof text - 1,
                  .next_out = packed,
                  .avail_out = sizeof packed};
    void *plain = z.next_in;
    REQUIRE(deflateInit2(&z, 6, Z_DEFLATED, 16 + MAX_WBITS, 8, Z_DEFAULT_STRATEGY) == Z_OK &&
            deflate(&z, Z_FINISH) == Z_STREAM_END && deflateEnd(&z) == Z_OK);
    cd_buf_put(seeds_add(out), packed, z.total_out);
    free(plain);
}

const target logs_target = {"logs", run_logs, log_seeds, seed_encodings};

/* A line for --log-format, a line for --field, and then the file. */
static bool run_log_format(cd_span input)
{
    slice rest = text_of(input);
    char *format = fuzz_string(slice_until(&rest, '\n'));
    char *field = fuzz_string(slice_until(&rest, '\n'));
    char *path = fuzz_file("log", (cd_span){(const uint8_t *)rest.at, rest.len});
    const trace_settings settings = {.log_format = *format ? format : NULL,
                                     .fields = {&field, *field != '\0'}};
    const bool ok = read_trace(&settings, &path, 1);
    free(path);
    free(field);
    free(format);
    return ok;
}

static const char *const log_format_seeds[] = {
    "$remote_addr - $remote_user [$time_local] \"$request\" $status "
    "${body_bytes_sent}\n\n" COMMON_LINE,
    "log_format a '$msec\\t$upstream_addr ' \"$host$uri$is_args$args $n\";\nsize=n\n1.5\ta, b : c "
    "h/a?b 7\n",
    "LogFormat \"%v %{%F %T}t %{Host}i \\\"%m %U%q\\\" %>s %% %!200b %{x}^ti\" a\n\n"
    "v 2025-01-02 03:04:05 h \"GET /a?b\" 200 % 9 x\n",
    "%U %{X-Cache}o %{ms}T %{Range}i %{Varnish:handling}x\norigin-time=request_time_ms\n/a HIT 5 "
    "bytes=1- pass\n",
    "\nurl=a.b\n{\"a\":{\"b\":\"/c\"}}\n",
    NULL,
};

const target log_format_target = {"log-format", run_log_format, log_format_seeds};
