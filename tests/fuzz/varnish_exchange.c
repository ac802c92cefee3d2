/* What the VMOD reads from a sibling, from a drain, and in the site's VCL. */
#include <math.h>
#include <stdlib.h>

#include "plugin/varnish/parse/exchange.h"
#include "plugin/varnish/parse/vcl_id.h"
#include "tests/fuzz/fuzz.h"

#define HASH "00112233445566778899aabbccddeeff00112233445566778899aabbccddeeff"

static bool run_description(slice text)
{
    copy_description copy;
    copy_description again;
    if (!copy_description_parse(text, &copy))
        return false;
    REQUIRE(isfinite((float)(copy.age_s + copy.ttl_s + copy.grace_s + copy.keep_s)) &&
            copy.fetched_s_ago >= 0 && strlen(copy.storage) < sizeof copy.storage);
    REQUIRE(copy_description_parse(slice_of(copy_description_format(&copy).text), &again));
    REQUIRE(again.vcl_id == copy.vcl_id && again.flags == copy.flags &&
            again.is_arriving == copy.is_arriving && strcmp(again.storage, copy.storage) == 0);
    return true;
}

/* Nothing in it can end a line of the request that it becomes. */
static bool run_descriptor(slice text)
{
    static described_object object;
    if (!descriptor_parse(text, &object))
        return false;
    REQUIRE(object.host.len > 0 && object.path[0] == '/' && !strpbrk(object.host.at, " \t\r\n"));
    for (size_t i = 0; i < object.header_count; i++)
        REQUIRE(!strpbrk(object.headers[i], "\r\n") && object.headers[i][0] > ' ');
    return true;
}

static void run_names(slice text)
{
    header_names names = {""};
    const bool took_all = header_names_add(&names, text);
    REQUIRE(strlen(names.text) < sizeof names.text && !strpbrk(names.text, " \t\r\n:"));
    while (took_all && text.len > 0) {
        const slice name = slice_trim(slice_until(&text, ','));
        REQUIRE(name.len == 0 || header_names_have(&names, name));
    }
}

static bool run_exchange(cd_span input)
{
    run_names(text_of(input));
    return run_description(text_of(input)) || run_descriptor(text_of(input));
}

static const char *const exchanges[] = {"1500 120000 10000 0",
                                        "1500 120000 10000 0 1499.250 1 77 3",
                                        "1 2 3 4 5.5 0 0 0 cbf29ce484222325 3 storage.s0",
                                        HASH "|http://a.example/b?c%25",
                                        HASH "|http://a.example:81/|Language:%20de%7c|Cookie:%20",
                                        NULL};

const target varnish_exchange_target = {"varnish-exchange", run_exchange, exchanges};

/* What goes before the first subroutine does not count. */
static bool run_vcl(cd_span input)
{
    static const char before[] = "backend b { .host = \"}\"; } # sub x {\nsub vcl_init { a; }\n";
    char *longer = malloc(sizeof before + input.len);
    REQUIRE(longer);
    memcpy(longer, before, sizeof before - 1);
    memcpy(longer + sizeof before - 1, input.data, input.len);
    const uint64_t id = vcl_id_add(VCL_ID_OF_NOTHING, text_of(input));
    REQUIRE(id == vcl_id_add(VCL_ID_OF_NOTHING, (slice){longer, sizeof before - 1 + input.len}));
    free(longer);
    return id != VCL_ID_OF_NOTHING;
}

static const char *const vcls[] = {
    "vcl 4.1; /* a */ sub vcl_recv { if (req.url ~ {\"}\"}) { C{ } }C } // b\n }"
    "sub vcl_deliver { set resp.http.A = \"\"\"\"}\"\"\"; } sub own { return; }",
    NULL};

const target varnish_vcl_id_target = {"varnish-vcl-id", run_vcl, vcls};
