/* What the nginx module reads from siblings, and what peerd reads from the module. */
#include <stdlib.h>

#include "plugin/nginx/module/transfer/messages.h"
#include "plugin/nginx/module_feed/feed.h"
#include "tests/fuzz/fuzz.h"

#define NAME "0123456789abcdef0123456789abcdef"

/* Taking the sibling's hop out leaves a head that is no longer, and means the same. */
static void check_rewriting(slice text, const response_head *head)
{
    char *out = fuzz_exact_copy(text.at, text.len);
    const size_t len = head_without_hop(text, false, out);
    response_head again;
    REQUIRE(len <= text.len && response_head_parse((slice){out, len}, &again) == PARSE_DONE);
    REQUIRE(again.bytes == len && again.status == head->status &&
            again.content_length == head->content_length && again.is_chunked == head->is_chunked);
    free(out);
}

/* A body does not depend on how it arrives. */
static void check_chunks(slice body)
{
    char *whole = fuzz_exact_copy(body.at, body.len);
    char *pieces = fuzz_exact_copy(body.at, body.len);
    size_t whole_len = body.len;
    const parse_result result = chunks_decode(&(chunk_decoder){0}, whole, &whole_len);
    chunk_decoder decoder = {0};
    parse_result last = PARSE_MORE;
    size_t decoded = 0;
    for (size_t at = 0; at < body.len && last != PARSE_INVALID; at += 7) {
        size_t len = body.len - at < 7 ? body.len - at : 7;
        last = chunks_decode(&decoder, pieces + at, &len);
        REQUIRE(decoded + len <= whole_len && memcmp(pieces + at, whole + decoded, len) == 0);
        decoded += len;
    }
    REQUIRE(last == result && decoded == whole_len);
    free(whole);
    free(pieces);
}

static bool run_response(cd_span input)
{
    const slice text = text_of(input);
    response_head head;
    if (response_head_parse(text, &head) != PARSE_DONE)
        return false;
    REQUIRE(head.bytes <= text.len && head.bytes <= MAX_HEAD_BYTES &&
            head.entry.head_bytes <= MAX_HEAD_BYTES);
    REQUIRE(response_head_parse((slice){text.at, head.bytes - 1}, &(response_head){0}) ==
            PARSE_MORE);
    check_rewriting((slice){text.at, head.bytes}, &head);
    check_chunks(slice_from(text, head.bytes));
    return true;
}

static const char *const responses[] = {
    "HTTP/1.1 200 OK\r\nPeerd-Entry: 19 0 0 10 1 0 900 3 2 0\r\nContent-Length: 21\r\n\r\n"
    "HTTP/1.0 404 No\r\n\r\nab",
    "HTTP/1.1 504 Not Cached\r\nPeerd-Vary: Accept, Cookie\r\nContent-Length: 0\r\n\r\n",
    "HTTP/1.1 200 OK\r\nVia: 1.1 cdn, 1.1 b (squid/5.7)\nX-Cache: HIT from b\r\nAge: 3\r\n"
    "Connection: close\r\nVary: Accept\r\nExpires: Fri, 01 Jan 2038 00:00:00 GMT\r\n"
    "Transfer-Encoding: chunked\r\n\r\n2;x\r\nab\r\nA\r\n0123456789\r\n0\r\nA: b\r\n\r\n",
    NULL};

const target nginx_response_target = {"nginx-response", run_response, responses};

static bool run_line(cd_span input)
{
    static nginx_announcement announced;
    entry_request request;
    if (entry_request_parse(text_of(input), &request)) {
        REQUIRE(request.key_check.len == 2 * KEY_CHECK_BYTES);
        return true;
    }
    if (!nginx_announcement_parse(text_of(input), &announced, NULL))
        return false;
    REQUIRE(announced.zone_count <= NGINX_MAX_ZONES);
    for (size_t i = 0; i < announced.zone_count; i++) {
        const cd_key name = fuzz_key(i);
        cd_key parsed;
        nginx_text url;
        if (!nginx_mesh_url(&announced.uses[i].forms, announced.zones[i].name, slice_of("a/b"),
                            &name, &url))
            REQUIRE(nginx_mesh_url_name(nginx_text_slice(&url), announced.zones[i].name, &parsed) &&
                    cd_key_equal(&parsed, &name));
    }
    return announced.zone_count > 0;
}

static const char *const lines[] = {
    "site " NAME " " NAME "01234567 " NAME,
    "serves\tsite https://a.example\tzone \"/c d\" keys_zone=a:1048576 inactive=600 max_size=9 "
    "min_free=0 levels=1:2\tkey \"$host$uri\"\tkey \"$uri\"\tzone \"/e\" keys_zone=b:1m",
    NULL};

const target nginx_module_lines_target = {"nginx-module-lines", run_line, lines};
