/* peerd's parsers: its config, its socket's commands, its state file, and headers. */
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>
#include <zlib.h>

#include "digest/util/splitter.h"
#include "peerd/mesh/mesh.h"
#include "peerd/mesh/tag.h"
#include "peerd/socket/commands.h"
#include "peerd/state/format.h"
#include "peerd/state/load.h"
#include "plugin/squid/log/escape.h"
#include "tests/fuzz/fuzz.h"

/* Only read, and never acted on: it may name any host or file. */
static bool run_config(cd_span input)
{
    char name[] = "peerd";
    char flag[] = "-c";
    char *path = fuzz_file("peerd.conf", input);
    config c = {0};
    cd_error err;
    const bool ok = config_load(&c, 3, (char *[]){name, flag, path, NULL}, &(bool){false}, &err);
    REQUIRE(ok || strstr(err.text, "peerd.conf"));
    config_free(&c);
    free(path);
    return ok;
}

static const char *const config_seeds[] = {
    "# A node\n[node]\nname = edge-1\nlisten = [::1]:3129 ; here\nsocket = '/run/p.sock'\n"
    "socket-owner = 0:0\nsocket_mode = 0660\nstrategy = cab\ncapacity = 16k\nbudget: 2.5\n",
    "sibling = b=http://127.0.0.2:3129,proxy=127.0.0.2:3128,icp=3130,cost=1.5\n"
    "sibling = c=http://[::1]:3128/,digest=squid\nsibling-dns = http://peers.test:3129,proxy=80\n"
    "allow = 10.0.0.0/8, fd00::/8,127.0.0.1\ninsecure = no\ncapacity = auto\n",
    "\xef\xbb\xbfsquid-store-log = \"/s/store.log\"\r\nsquid-access-log\xc2\xa0= /s/access.log\r\n",
    NULL,
};

const target config_target = {"config", run_config, config_seeds};

/* The parts below the socket. Their loop never runs, so they connect to nothing. */
typedef struct fixture {
    uv_loop_t loop;
    config config;
    site site;
    node node;
    feeds feeds;
    status_sources status;
    lease_service *leases;
    purge_service *purges;
    drain_service *drain;
    why_service why;
} fixture;

static void open_fixture(fixture *f)
{
    static char arguments[][40] = {"peerd", "--name=a", "--purge-siblings", "--capacity=50",
                                   "--sibling=b=http://127.0.0.1:9"};
    char *argv[COUNT_OF(arguments) + 1] = {0};
    for (size_t i = 0; i < COUNT_OF(arguments); i++)
        argv[i] = arguments[i];
    cd_error err;
    *f = (fixture){.site = {"a", "/run/p.sock", .collapse_ms = 1000, .keep = CD_KEEP_HOT},
                   .feeds.host = {.loop = &f->loop, .site = &f->site}};
    REQUIRE(uv_loop_init(&f->loop) == 0);
    REQUIRE(config_load(&f->config, COUNT_OF(arguments), argv, &(bool){false}, &err));
    f->site.listen = f->config.listen;
    mesh *m = mesh_start(&f->loop, &f->config, &f->site, &err);
    REQUIRE(m);
    REQUIRE(node_open(&f->node, &f->loop, &f->config, m, &err));
    f->purges = purge_service_start(&f->node, &f->feeds, &err);
    REQUIRE(f->purges);
    status_init(&f->status, &f->node, &f->feeds, NULL);
    f->leases = lease_service_start(&f->node, &f->feeds, &err);
    REQUIRE(f->leases);
    f->drain = drain_service_start(&f->node, &f->feeds, f->leases, &err);
    REQUIRE(f->drain);
    why_start(&f->why, &f->node, &f->feeds);
}

static void close_fixture(fixture *f)
{
    drain_service_stop(f->drain);
    why_stop(&f->why);
    status_free(&f->status);
    lease_service_stop(f->leases);
    purge_service_stop(f->purges);
    node_close(&f->node);
    mesh_stop(f->node.mesh);
    uv_run(&f->loop, UV_RUN_DEFAULT);
    REQUIRE(uv_loop_close(&f->loop) == 0);
    config_free(&f->config);
}

static bool refuse_reload(void *context, cd_error *err)
{
    (void)context;
    return CD_FAIL(err, CD_INVALID, "a reason\nof two lines");
}

/* A command gets one line in reply, or none. Only notices may follow it. */
static bool run_command(session *s, slice line)
{
    char *copy = fuzz_exact_copy(line.at, line.len);
    commands_run(s, (slice){copy, line.len}, true);
    free(copy);
    const slice reply = {(const char *)s->replies.data, s->replies.len};
    s->replies.len = 0;
    if (reply.len == 0)
        return true;
    REQUIRE(reply.at[reply.len - 1] == '\n');
    for (size_t i = 1; i < reply.len; i++)
        REQUIRE(reply.at[i - 1] != '\n' || reply.at[i] == '@');
    if (slice_starts(reply, "@"))
        return !slice_has(reply, " error ");
    REQUIRE(slice_starts(reply, "ok") || slice_starts(reply, "error "));
    return slice_starts(reply, "ok");
}

static bool run_socket(cd_span input)
{
    static fixture f;
    open_fixture(&f);
    session s = {
        {&f.node, &f.feeds, &f.status, refuse_reload, NULL, f.leases, f.purges, f.drain, &f.why},
        .trusted = true};
    splitter lines = {0};
    bool ok = true;
    for (slice rest = text_of(input); rest.len > 0;) {
        slice piece = {rest.at, rest.len < 37 ? rest.len : 37};
        rest = slice_from(rest, piece.len);
        for (slice line; splitter_next(&lines, &piece, &line) != SPLIT_NEED_MORE;)
            ok &= run_command(&s, line);
        batch_apply(&s.events, &f.node);
    }
    ok &= run_command(&s, slice_of("sync"));
    commands_end(&s);
    splitter_free(&lines);
    cd_buf_free(&s.replies);
    close_fixture(&f);
    return ok;
}

static const char *const socket_seeds[] = {
    "get http://h/a\nadd HTTP://u:p@H:80/a\nhit http://h/a\nmiss http://[::1]:80\r\nlookup "
    "http://h/a\n"
    "locate key:000102030405060708090a0b0c0d0e0f\nadd-until 4000000000 https://h:443/b\n"
    "del http://h/a\npurge https://h/b\noutcome b hit\nsync\n",
    "resync-begin\nadd http://h/c\nhits 9 http://h/c\nresync-end\npause b\nresume b\nresync "
    "b\ndiagnose\n",
    "acquire 1 http://h/d\nstreaming http://h/d\nadd http://h/d\nfetched 30 http://h/d\n"
    "acquire 2 variant=1f http://h/e\ncancel 2\nacquire-again 3 http://h/e\n"
    "fetch-failed http://h/e\nuncacheable http://h/e\ncount vary 2\nsiblings\n",
    "stored 5+7 4000000000 4000000009 http://h/f#1\t/f\ta b\nlisted 9 1 4000000000 http://h/g\n"
    "report tag soft:0:-1:5 0 0 a c\nreport url refresh 0 0 http://h/g\nemptied 12\n"
    "order-event prefix hard 0 0 /\norder 4 100 everything soft 0 0\napplied 1 3\n"
    "not-applied 2 failed\nfollow-purges apply\npurge-progress\n",
    "hello nginx 0.3 proofs,stale,evict-first\nacquire-with 4 take-stale,wait=9 http://h/f\n"
    "progress http://h/f\norigin-failed http://h/f\noutcome b slow\nsiblings\n",
    "hello varnish 0.3 handover\ndrain 900\nobject 10 d http://h/a\nobjects-end\n"
    "taken 1 stored\ndrain-progress\nundrain\n",
    "not-advertised private k\thttp://h/i\nnot-fetched slow http://h/j#1\nuncacheable k\t/i\n"
    "served 5 k\thttp://H:80/i\nerror-prevented http://h/i\nwhy https://h/i\nwhy-answers "
    "1\nstatus\n",
    NULL,
};

const target socket_target = {"socket", run_socket, socket_seeds};

/* The first byte, if it is not 0, says that the parts after it are blocks to be given checksums. */
static void build_state(cd_span input, cd_buf *file)
{
    if (cd_span_uint(&input, 1) == 0) {
        cd_buf_put(file, input.data, input.len);
        return;
    }
    state_put_header(file, cd_span_uint(&input, 2));
    while (input.len > 0) {
        const cd_span block = fuzz_take_part(&input);
        cd_buf_put_uint(file, block.len, 4);
        cd_buf_put_uint(file, crc32_z(0, block.data, block.len), 4);
        cd_buf_put(file, block.data, block.len);
    }
}

static bool run_state(cd_span input)
{
    static fixture f;
    cd_buf file = {0};
    build_state(input, &file);
    free(fuzz_file("state", (cd_span){file.data, file.len}));
    const int folder = open(fuzz_path(""), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    open_fixture(&f);
    f.config.state_dir = fuzz_string(slice_of(fuzz_path("")));
    uint64_t size_bytes;
    cd_error err;
    REQUIRE(state_load(&f.node, folder, &size_bytes, &(bool){false}, &err) &&
            size_bytes <= file.len);
    const bool set_aside = unlinkat(folder, "state.damaged.1", 0) == 0;
    REQUIRE(set_aside == (size_bytes == 0));
    close_fixture(&f);
    close(folder);
    cd_buf_free(&file);
    return !set_aside;
}

static void seed_state(seeds *out)
{
    static fixture f;
    state_blocks blocks = {0};
    cd_buf saved = {0};
    open_fixture(&f);
    cd_publisher_save(f.node.publisher, &saved);
    close_fixture(&f);
    for (state_record_type type = STATE_ADD; type <= STATE_PURGE; type++) {
        const cd_key key = fuzz_key(type / 2);
        state_put_key(&blocks, type, &key, CD_NEVER);
    }
    state_put_controller(&blocks, &saved);
    state_close_block(&blocks);

    cd_buf *raw = seeds_add(out);
    cd_buf_put_uint(raw, 0, 1);
    state_put_header(raw, STATE_HEADER_BYTES);
    cd_buf_put(raw, blocks.bytes.data, blocks.bytes.len);
    cd_buf *unsealed = seeds_add(out);
    cd_buf_put_uint(unsealed, 1, 1);
    cd_buf_put_uint(unsealed, STATE_HEADER_BYTES, 2);
    fuzz_put_part(unsealed, blocks.bytes.data + 8, blocks.bytes.len - 8);
    cd_buf_free(&blocks.bytes);
    cd_buf_free(&saved);
}

const target state_target = {"state", run_state, .make_seeds = seed_state};

/* Short texts from the network or from a file: a URL, a tag, credentials, an address, secrets. */
static bool run_texts(cd_span input)
{
    const slice text = text_of(input);
    cd_error err;
    cd_key key = cd_key_of_url(fuzz_hasher(), text.at, text.len);
    bool ok = cd_key_from_hex(text.at, text.len, &key);

    cd_stamp stamp = {0};
    cd_stamp again = {0};
    if (tag_parse(text, &stamp)) {
        const tag written = tag_of(&stamp);
        REQUIRE(tag_parse(slice_of(written.text), &again) && again.epoch == stamp.epoch &&
                again.version == stamp.version);
        ok = true;
    }
    endpoint where;
    if (endpoint_parse(text, 0, &where, &err)) {
        REQUIRE(!strpbrk(where.host, " \t\r\n\"';{}$\\#"));
        ok = true;
    }
    /* Squid's helper puts this into a command, so it must add no line break. */
    cd_buf url = {0};
    squid_unescape(text, &url);
    REQUIRE(url.len == 0 || !memchr(url.data, '\n', url.len) || slice_has(text, "\n"));
    cd_buf_free(&url);

    char *header = fuzz_string(text);
    const slice proof = auth_parameter(header, "proof");
    REQUIRE(proof.len == 0 || (proof.at > header && proof.len <= strlen(proof.at)));
    ok |= proof.len > 0;
    free(header);

    secrets loaded;
    char *path = fuzz_file("secret", input);
    ok |= secrets_load("secret-file", path, &loaded, &err);
    free(path);
    return ok;
}

static const char *const text_seeds[] = {
    "HTTP://user:pw@Example.TEST:80/a%0a%41?b#c",
    "000102030405060708090a0b0c0d0e0f",
    "\"00000000000000ff-12\"",
    "[::1]:3129",
    "Cabdigest nonce=00ff, proof=11ee",
    "# old\n0123456789abcdef0123456789abcdef\n",
    NULL,
};

const target texts_target = {"texts", run_texts, text_seeds};
