/* digest-replay's readers, from the bytes of a file to requests. */
#include <stdlib.h>
#include <zlib.h>

#include "digest/replay/log/trace.h"
#include "tests/fuzz/fuzz.h"

enum { BATCH = 100, MAX_BATCHES = 20, MAX_FILES = 3 };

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
            REQUIRE(batch[i].time_ms >= now_ms && batch[i].file < count);
        REQUIRE(!ok || (trace_progress(t) >= 0 && trace_progress(t) <= 1));
    }
    for (skip_reason r = 0; ok && r < SKIP_REASONS; r++) {
        const skipped_lines *skip = &trace_summarise(t)->skips[r];
        REQUIRE(skip->count == 0 || (skip->count < UINT32_MAX && skip->first_line > 0));
    }
    REQUIRE(ok ? trace_summarise(t)->requests > 0 : err.code != CD_OK && err.text[0]);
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
    const bool ok = read_trace(&(trace_settings){0}, paths, count);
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
    "sep=;\nDate;Time;URL;Size (B);Note\n13/02/25;1:02:03 PM;\"/a\"\"b\";1.234;\"x\ny\"\n;;;;\n",
    "\ttimestamp\tkey\thost\n0\tFeb 29, 2024 @ "
    "15:00:05.1\tk\t10.0.0.1\n1\t20240229150005\tk\t::1\n",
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
    "\nurl=a.b\n{\"a\":{\"b\":\"/c\"}}\n",
    NULL,
};

const target log_format_target = {"log-format", run_log_format, log_format_seeds};
