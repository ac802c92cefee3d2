/*
 * The channel's framing: however a stream is cut up, it gives the same messages and verdict. Also
 * its hello, and the drain's messages.
 */
#include <stdlib.h>

#include "peerd/drain/messages.h"
#include "peerd/mesh/channel_format.h"
#include "tests/fuzz/fuzz.h"

static bool record(void *transcript, uint8_t type, cd_span body, cd_error *err)
{
    REQUIRE(body.len <= CHANNEL_MAX_BODY_BYTES);
    channel_put_message(transcript, type, body.data, body.len);
    take_request take;
    if (type == DRAIN_TAKE && take_decode(body, &take))
        REQUIRE(!memchr(take.descriptor.at, '\n', take.descriptor.len) && take.url.len < body.len);
    take_reply reply;
    if (type == DRAIN_TAKEN && taken_decode(body, &reply))
        REQUIRE(reply.result <= TAKE_GONE);
    if (type != CHANNEL_HELLO)
        return true;
    channel_hello hello;
    const bool ok = channel_parse_hello(body, &hello, err);
    REQUIRE(!ok || hello.id != 0);
    return ok;
}

static bool parse_in_pieces(cd_span input, size_t piece_bytes, cd_buf *transcript)
{
    channel_parser parser = {0};
    cd_error err = {0};
    bool ok = true;
    while (ok && input.len > 0) {
        const size_t len = input.len < piece_bytes ? input.len : piece_bytes;
        uint8_t *piece = fuzz_exact_copy(cd_span_take(&input, len), len);
        ok = channel_parse(&parser, (cd_span){piece, len}, record, transcript, &err);
        free(piece);
        REQUIRE(ok ? parser.partial.len < CHANNEL_MAX_HEADER_BYTES + CHANNEL_MAX_BODY_BYTES
                   : err.text[0] != '\0');
    }
    channel_parser_reset(&parser);
    return ok;
}

static bool run(cd_span input)
{
    static const size_t piece_bytes[] = {1, 7};
    cd_buf whole = {0};
    const bool ok = parse_in_pieces(input, SIZE_MAX, &whole);
    for (size_t i = 0; i < COUNT_OF(piece_bytes); i++) {
        cd_buf cut = {0};
        const bool cut_ok = parse_in_pieces(input, piece_bytes[i], &cut);
        REQUIRE(cut_ok == ok && cut.len == whole.len);
        REQUIRE(whole.len == 0 || memcmp(cut.data, whole.data, whole.len) == 0);
        cd_buf_free(&cut);
    }
    cd_buf_free(&whole);
    return ok;
}

static void make_seeds(seeds *out)
{
    static const uint8_t body[300];
    cd_buf *seed = seeds_add(out);
    cd_buf_put(seed, CHANNEL_PREAMBLE, CHANNEL_PREAMBLE_BYTES);
    channel_put_hello(seed, &(channel_hello){42, CHANNEL_LEASES, 1000, {"west", "0.3", "a"}});
    channel_put_message(seed, CHANNEL_HEARTBEAT, NULL, 0);
    channel_put_message(seed, CHANNEL_FIRST_LEASE_TYPE, body, 18);
    cd_buf take = {0};
    take_encode(&(take_request){7, fuzz_key(1), true, 3, slice_of("d"), slice_of("http://h/")},
                &take);
    channel_put_message(seed, DRAIN_TAKE, take.data, take.len);
    cd_buf_free(&take);
    channel_put_message(seed, DRAIN_TAKEN, body, 3);
    channel_put_message(seed, UINT8_MAX, body, sizeof body);
}

const target channel_target = {"channel", run, NULL, make_seeds};
