/* The values that the log readers give: times, sizes, clients, order and skipped lines. */
#include <time.h>

#include "cabdigest/buf.h"
#include "digest/core/mix.h"
#include "digest/replay/log/fields/timestamp.h"
#include "tests/unit/replay/log_fixture.h"

Test(timestamp, spellings_of_one_moment)
{
    static const char *const spellings[] = {
        "1709218805",
        "1709218805.000",
        "1709218805000",
        "1709218805000000",
        "1709218805000000000",
        "1.709218805e+09",
        "20240229150005",
        "20240229T150005Z",
        "2024-02-29T15:00:05Z",
        "2024-02-29 15:00:05,000",
        "2024/02/29 15:00:05 +0000 UTC",
        "2024-03-01T00:30:05.0004+09:30",
        "[29/Feb/2024:11:30:05 -0330]",
        "Thu, 29 Feb 2024 15:00:05 GMT",
        "Feb 29, 2024 @ 15:00:05.000",
        "29.02.2024 15:00:05",
        "2/29/24 3:00:05 PM",
    };
    for (size_t i = 0; i < COUNT_OF(spellings); i++) {
        uint64_t ms = 0;
        cr_expect(timestamp_parse(slice_of(spellings[i]), &(date_style){0}, &ms) &&
                      ms == 1709218805000,
                  "%s", spellings[i]);
    }
}

Test(timestamp, nonsense_is_refused)
{
    static const char *const texts[] = {
        "",           "-",        "2023-02-29", "2024-13-01",      "2024-01-01 25:00",
        "1969-12-31", "10:00:00", "10.0.0.1",   "2024-01-01 junk", "0x10",
        "1e99"};
    for (size_t i = 0; i < COUNT_OF(texts); i++)
        cr_expect(!timestamp_parse(slice_of(texts[i]), &(date_style){0}, &(uint64_t){0}), "%s",
                  texts[i]);
}

Test(timestamp, agrees_with_the_c_library)
{
    for (time_t s = 0; s < 5000000000; s += 1234567) {
        char text[40];
        uint64_t ms;
        strftime(text, sizeof text, "%d/%b/%Y:%T +0000", gmtime(&s));
        cr_assert(timestamp_parse(slice_of(text), &(date_style){0}, &ms) &&
                      ms == 1000 * (uint64_t)s,
                  "%s", text);
    }
}

Test(log, sizes_and_clients)
{
    READ(
        "10.0.0.1 - - [01/Jan/2025:00:00:00 +0000] \"GET /a HTTP/1.1\" 200 512\n"
        "10.0.0.1, 10.9.9.9 - - [01/Jan/2025:00:00:01 +0000] \"GET /a HTTP/1.1\" 304 180\n"
        "10.0.0.2 - Ann Lee [01/Jan/2025:01:00:02 +0100] \"GET /a HTTP/1.0\" 200 -\n"
        "h.test:80 10.0.0.2 - - [01/Jan/2025:00:00:03 +0000] \"GET /a HTTP/1.1\" 200 5000000000\n");
    cr_assert(summary.has_sizes && summary.has_clients && summary.duration_ms == 3000);
    cr_assert(requests[0].size_bytes == 512 && requests[1].size_bytes == 0 &&
              requests[3].size_bytes == 5000000000);
    cr_assert(requests[0].client == requests[1].client &&
              requests[1].client != requests[2].client && requests[2].client == requests[3].client);
    cr_assert(same_key(0, 1) && same_key(0, 2) && !same_key(0, 3) && requests[0].url_len == 2);
}

Test(log, sizes_as_spreadsheets_write_them)
{
    READ("key;Size "
         "(bytes)\na;1234000\na;1,234,000\na;1.234.000\na;1\u202f234\u202f000\na;1234000,0\na;1."
         "234E+06\na;1,234,000.00\n");
    cr_assert(summary.requests == 7 && !summary.has_clock && !summary.has_clients);
    for (size_t i = 0; i < summary.requests; i++)
        cr_expect(requests[i].size_bytes == 1234000, "row %zu", i);
}

Test(log, a_host_field_with_addresses_is_the_client)
{
    READ("host,method,path,code\n10.0.0.1,GET,/a,200\ndial.test,GET,/a,200\n");
    cr_assert(same_key(0, 1) && summary.has_clients && warns("taken for the client"));
    READ("host,method,path,code\na.test,GET,/a,200\nb.test,GET,/a,200\n");
    cr_assert(!same_key(0, 1) && !summary.has_clients && !warns("host"));
}

Test(log, missing_fields_get_a_warning)
{
    READ("url,size\n/a,1\n");
    cr_assert(warns("no method") && warns("no status") && warns("no time") && !warns("size"));
    READ("url,status,weight\n/a,fine,1\n");
    cr_assert(warns("no size") && warns("values of \"status\" are not"));
    READ("url,size\n/a,0\n/b,-\n");
    cr_assert(warns("is zero"));
}

Test(log, skipped_lines_have_a_reason_a_file_and_a_line)
{
    READ("1700000000.000 1 c TCP_MISS/200 9 GET http://h/ - - -\n",
         "1700000001.000 1 c TCP_MISS/200 9 GET http://h/ - - -\n\n"
         "1700000002.000 1 c TCP_MISS/200 9 HEAD http://h/ - - -\n"
         "1700000003.000 1 c TCP_MISS/302 9 GET http://h/ - - -\n"
         "1700000004.000 1 c TCP_MISS/503 9 GET http://h/ - - -\n"
         "1700000005.000 1 c TCP_MI");
    const skipped_lines *skips = summary.skips;
    cr_assert(skips[SKIP_METHOD].count == 1 && skips[SKIP_METHOD].first_line == 3);
    cr_assert(skips[SKIP_STATUS].count == 2 && skips[SKIP_STATUS].first_line == 4);
    cr_assert(skips[SKIP_MALFORMED].count == 1 && skips[SKIP_MALFORMED].first_line == 6);
    cr_assert(summary.requests == 2 && requests[1].file == 1 && skips[SKIP_STATUS].first_file);
}

Test(log, stripped_queries_get_a_warning)
{
    READ("1700000000.000 1 c TCP_MISS/200 9 GET http://h/a? - - -\n");
    cr_assert(summary.warning_count == 1 && strstr(summary.warnings[0], "strip_query_terms off"));
    READ("1700000000.000 1 c TCP_MISS/200 9 GET http://h/a? - - -\n"
         "1700000001.000 1 c TCP_MISS/200 9 GET http://h/a?b - - -\n");
    cr_assert(summary.warning_count == 0);
}

Test(log, traces)
{
    READ("0,100,1024,r,0.5\n1,7,512,W,0.75\n0,101,513,R,2.000123\n");
    cr_assert_str_eq(summary.format_name, "spc");
    cr_assert(summary.requests == 4 && same_key(1, 2) && summary.duration_ms == 1500 &&
              summary.skips[SKIP_WRITE].count == 1);
    READ("1 1190146243.326 http://w/a -\n2 1190146243.327 http://w/b save\n3 1190146244.326 "
         "http://w/a -\n");
    cr_assert_str_eq(summary.format_name, "wikibench");
    cr_assert(summary.requests == 2 && same_key(0, 1) && summary.duration_ms == 1000);
    READ("block\n5\n6\n", "5 2 0 0\n", "5 1 0 0\n");
    cr_assert(summary.requests == 5 && !summary.merged && !same_key(0, 2) && same_key(2, 4));
}

Test(log, files_played_in_turn_continue_the_clock)
{
    READ("0,1,512,r,10\n0,1,512,r,12\n", "0,1,512,r,1\n0,1,512,r,4\n");
    cr_assert(requests[2].time_ms == 2000 && requests[2].file == 1 && summary.duration_ms == 5000);
}

Test(log, files_without_times_merge_in_turn)
{
    READ_WITH(((trace_settings){.order = "time", .rate = 4}), "1\n2\n3\n", "4\n5\n");
    for (size_t i = 0; i < 5; i++)
        cr_assert(requests[i].file == i % 2 && requests[i].time_ms == 250 * i);
}

/* The size column numbers the lines, to show that equal times keep their order. */
Test(log, disorder_is_mended_through_a_long_file)
{
    cd_buf text = {0};
    uint64_t seed = 1;
    cd_buf_puts(&text, "time,key,size\n");
    for (unsigned i = 0; i < 2 * REORDER_REQUESTS; i++)
        cd_buf_printf(&text, "%u,1,%u\n", i / 50 + cd_random_below(&seed, 60), i);
    READ((const char *)text.data);
    cr_assert(summary.requests == 2 * REORDER_REQUESTS && summary.warning_count == 0);
    size_t misplaced = 0;
    for (const request *r = requests + 1; r < requests + summary.requests; r++)
        misplaced += r->time_ms == r[-1].time_ms ? r->size_bytes <= r[-1].size_bytes
                                                 : r->time_ms < r[-1].time_ms;
    cr_assert(misplaced == 0);

    cd_buf_puts(&text, "0,1,0\n");
    READ((const char *)text.data);
    cr_assert(summary.warning_count == 1 && strstr(summary.warnings[0], "out of time order"));
    cd_buf_free(&text);
}

Test(log, format_strings)
{
    READ_WITH((trace_settings){.log_format =
                                   "log_format main '$remote_addr - $remote_user [$time_local] '\n "
                                   " '\"$request\" $status ${body_bytes_sent}B \"$host\"';"},
              "::1 - - [01/Jan/2025:00:00:00 +0000] \"GET /a b HTTP/1.1\" 200 7B \"h\"\n");
    cr_assert(requests[0].size_bytes == 7 && requests[0].url_len == strlen("http://h/a b"));
    READ_WITH((trace_settings){.log_format = "%h %l %u %t \"%r\" %>s %O"},
              "::1 - - [01/Jan/2025:00:00:00 +0000] \"GET /a HTTP/1.1\" 200 8 and more\n");
    cr_assert(requests[0].size_bytes == 8 && summary.has_clock);

    cd_error err;
    cr_assert(!trace_settings_check(&(trace_settings){.log_format = "%h %t"}, &err) &&
              strstr(err.text, "no URL"));
    cr_assert(!trace_settings_check(&(trace_settings){.log_format = "$uri$status"}, &err) &&
              strstr(err.text, "apart"));
}
