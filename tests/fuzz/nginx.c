/* What the nginx feed reads: cache files, log lines, and directives pasted from nginx.conf. */
#include <stdlib.h>

#include "plugin/nginx/by_config/access_log.h"
#include "plugin/nginx/cache/cache_file.h"
#include "plugin/nginx/cache/hops.h"
#include "plugin/nginx/cache/zone.h"
#include "tests/fuzz/fuzz.h"

static bool run_file(cd_span input)
{
    nginx_file file;
    cd_error err;
    if (!nginx_file_parse(input, &file, &err))
        return false;
    const char *start = (const char *)input.data;
    REQUIRE(file.key.at >= start && file.key.at + file.key.len <= start + input.len);
    free(fuzz_exact_copy(file.vary.at, file.vary.len));
    REQUIRE(nginx_file_sharing(&file).until <= file.valid_until);
    return true;
}

static void put_file(cd_buf *out, const char *response)
{
    static const char key[] = "\nKEY: http://h/a\n";
    uint8_t header[336] = {0}; /* in this machine's byte order, as nginx writes it */
    const uint64_t fields[] = {5, 1700003600, 0, 0, 1600000000, 1700000000};
    const uint16_t offsets[] = {sizeof header + sizeof key - 1,
                                (uint16_t)(sizeof header + sizeof key - 1 + strlen(response))};
    memcpy(header, fields, sizeof fields);
    memcpy(header + 54, offsets, sizeof offsets);
    cd_buf_put(out, header, sizeof header);
    cd_buf_printf(out, "%s%s", key, response);
}

static void seed_files(seeds *out)
{
    put_file(seeds_add(out),
             "HTTP/1.1 200 OK\r\nCache-Control: public, s-maxage=60, max-age=\"9\"\r\n"
             "Age: 5\r\nVary: Accept-Encoding\r\nX-Accel-Expires: @1700000900\r\n\r\n");
    put_file(seeds_add(out),
             "HTTP/1.0 404 Not Found\nDate: Tue, 14 Nov 2023 22:13:20 GMT\nSet-Cookie: a\n"
             "Expires: Tuesday, 14-Nov-23 23:13:20 GMT\nCache-Control: private\n\n");
}

const target nginx_file_target = {"nginx-file", run_file, .make_seeds = seed_files};

static bool map_key(const nginx_keys *keys, slice key)
{
    nginx_text url;
    nginx_text back;
    nginx_key_from_url(keys, key, &back);
    if (!nginx_key_to_url(keys, key, &url))
        return false;
    for (size_t i = 0; i < url.len; i++)
        REQUIRE((unsigned char)url.at[i] > ' ');
    nginx_key_from_url(keys, nginx_text_slice(&url), &back);
    return true;
}

/* Four lines: proxy_cache_path, proxy_cache_key, the site's base URL, and a line of the log. */
static bool run_lines(cd_span input)
{
    slice rest = text_of(input);
    char *copies[4];
    slice line[COUNT_OF(copies)];
    for (size_t i = 0; i < COUNT_OF(copies); i++) {
        line[i] = slice_until(&rest, '\n');
        line[i].at = copies[i] = fuzz_exact_copy(line[i].at, line[i].len);
    }
    cd_error err;
    nginx_zone zone;
    if (nginx_zone_parse(line[0], &zone, &err)) {
        const cd_key name = fuzz_key(0);
        const nginx_path path = nginx_zone_path(&zone, &name);
        REQUIRE(slice_starts(slice_of(path.text), zone.dir));
    }
    nginx_keys keys = {0};
    nginx_request request;
    const bool has_keys = nginx_key_form_parse(line[1], &keys.form, &err) &&
                          (line[2].len == 0 || nginx_base_parse(line[2], &keys.base, &err)) &&
                          nginx_keys_check(&keys, &err);
    REQUIRE(!has_keys || !strpbrk(keys.form.text, "\"\\\n"));
    const bool is_purge = nginx_purge_parse(line[3], &(uint64_t){0}, &request);
    const bool ok = (is_purge || nginx_request_parse(line[3], &request)) && has_keys &&
                    map_key(&keys, nginx_text_slice(&request.key));
    for (size_t i = 0; i < COUNT_OF(copies); i++)
        free(copies[i]);
    return ok;
}

static const char *const line_seeds[] = {
    "/c levels=1:2 keys_zone=z:1m inactive=1h30m\n$scheme$request_method$host$request_uri\n\n"
    "GET 200 HIT httpGETh/a?b\\x22",
    "proxy_cache_path /c keys_zone=z:64k max_size=1g min_free=10m use_temp_path=off;\n"
    "proxy_cache_key \"$host$uri$is_args$args\";\nhttps://h\nGET 206 MISS h/a b%?c",
    "/c keys_zone=z:1m\n$scheme://$host$request_uri\n\n1700000000.123 PURGE 200 - http://h/a",
    "/c keys_zone=z:1m\n${scheme}://$proxy_host$request_uri\nhttp://[::1]:8080\nHEAD 404 - "
    "http://h/",
    NULL,
};

const target nginx_lines_target = {"nginx-lines", run_lines, line_seeds};

/* Two lines: a sibling's Via, and another header that it may have added to. */
static bool run_hops(cd_span input)
{
    slice value = text_of(input);
    slice via = slice_until(&value, '\n');
    char *copy = fuzz_exact_copy(via.at, via.len);
    via.at = copy;
    const slice before = nginx_before_last_hop(value, via);
    REQUIRE(before.at >= value.at && before.at + before.len <= value.at + value.len);
    free(copy);
    return before.len < value.len;
}

static const char *const hop_seeds[] = {
    "1.1 a (b, \\) c), 1.1 west (squid/6.13)\nedge; detail=\"a,b\", west;hit;detail=match",
    "1.1 west (squid)\nHIT from west:3128",
    NULL,
};

const target nginx_hops_target = {"nginx-hops", run_hops, hop_seeds};
