/*
 * What we read of Squid's: logs, swap.state, squid.conf, digests, the manager's pages and ICP.
 * The feed itself is left out, since it asks the manager at an address that a log line gives.
 */
#include <stdlib.h>
#include <unistd.h>

#include "plugin/icp/icp.h"
#include "plugin/squid/digest/digest5.h"
#include "plugin/squid/feed/changes.h"
#include "plugin/squid/feed/peer_list.h"
#include "plugin/squid/feed/report.h"
#include "plugin/squid/site/conf_reader.h"
#include "plugin/squid/site/site_conf.h"
#include "plugin/squid/store/observe.h"
#include "plugin/squid/store/reconcile.h"
#include "plugin/squid/store/store_log.h"
#include "plugin/squid/store/swap_state.h"
#include "tests/fuzz/fuzz.h"
#include "tests/fuzz/host.h"

/* The key of http://h/a. */
#define KEY "84138450E34EBB671CF74668F3356639"

/* By the choice: unknown, memory alone, ufs, or rock under a shared memory cache. All are tiny. */
static squid_store *new_store(const plugin_host *host, uint64_t choice)
{
    static const site_conf conf;
    static squid_layout layout;
    layout = (squid_layout){
        .started_s = 1, .memory_bytes = 4 * SQUID_PAGE_BYTES, .dir_count = choice % 4 >= 2};
    snprintf(layout.dirs[0].type, sizeof layout.dirs[0].type, choice % 4 == 3 ? "rock" : "ufs");
    if (choice % 4 == 3)
        layout.dirs[0].rock = layout.shared_memory = (slots_geometry){8, 8, 1000};
    squid_store *store = squid_store_new(host, &conf, choice % 4 == 0 ? NULL : &layout);
    REQUIRE(store);
    return store;
}

static bool take_line(const plugin_host *host, squid_store *store, slice line)
{
    squid_request r;
    squid_log_time_ms(line);
    if (squid_store_log_line(store, line))
        return true;
    if (!squid_access_log_parse(line, &r))
        return false;
    static squid_reports reports;
    cd_buf room = {0};
    const cd_key key = squid_request_key(host->hasher, &r, &room);
    const bool is_get = slice_is(r.method, "GET");
    if (is_get)
        squid_report_get(&reports, host, &r, &key);
    if (is_get || slice_is(r.method, "ICP_QUERY"))
        squid_store_observe(store, &r, &key, LINE_NEW);
    else if (squid_change_of(&r) != CHANGE_NONE)
        squid_store_purge(store, &key);
    cd_buf named = {0};
    if (squid_resolve_location(&r, r.location, &named))
        REQUIRE(!memchr(named.data, ' ', named.len) && !memchr(named.data, '\n', named.len));
    cd_buf_free(&named);
    if (is_get)
        squid_report_fetch(&reports, store, &r, &key);
    cd_buf_free(&room);
    return true;
}

static void ignore_fetch_event(node *self, const cd_key *key, cd_fetch_event event)
{
    (void)self, (void)key, (void)event;
}

static void list_copy(node *self, const cd_key *key, const cd_copy *copy)
{
    ((const plugin_host *)self)->add(self, key, copy->usable_until);
}

static cd_cover store_copy(node *self, const cd_key *key, const cd_copy *copy)
{
    list_copy(self, key, copy);
    return CD_NOT_COVERED;
}

static cd_fetch_id unknown_fetch(const node *self, const cd_key *key)
{
    (void)self, (void)key;
    return (cd_fetch_id){0};
}

static size_t find_nobody(node *self, const cd_key *key, const sibling_spec *found[MAX_SIBLINGS])
{
    (void)self, (void)key, (void)found;
    return 0;
}

static void check_invalidation(node *self, const cd_key *key, slice url, uint64_t age_ms)
{
    (void)self, (void)key, (void)age_ms;
    REQUIRE(!slice_has(url, " ") && !slice_has(url, "\n"));
}

/* A byte for the kind of store, then lines of both logs. */
static bool run_logs(cd_span input)
{
    const plugin_host *stand_in = fuzz_host_open();
    plugin_host with_leases = *stand_in;
    with_leases.report_fetch = ignore_fetch_event;
    with_leases.stored = store_copy;
    with_leases.listed = list_copy;
    with_leases.sibling_fetch = unknown_fetch;
    with_leases.lookup = find_nobody;
    with_leases.invalidate = check_invalidation;
    const plugin_host *host = &with_leases;
    squid_store *store = new_store(host, cd_span_uint(&input, 1));
    bool ok = true;
    for (slice rest = text_of(input); rest.len > 0;) {
        const slice line = slice_trim(slice_until(&rest, '\n'));
        char *copy = fuzz_exact_copy(line.at, line.len);
        ok &= take_line(host, store, (slice){copy, line.len});
        free(copy);
    }
    squid_store_free(store);
    fuzz_host_close(stand_in);
    return ok;
}

/* The times are far ahead, so that nothing has expired. */
#define DETAILS                                                                    \
    " 127.0.0.1 3128 h 200 - - - 5 \"Fri, 01 Jan 2100 00:00:00 GMT\" \"-\" \"-\" " \
    "\"max-age=600\" id=- notes=tried vary=Accept,%20Origin gzip - */* - -\n"
#define LOG_LINES                                                                                 \
    "4102444800.100 ::1 GET TCP_MISS 200 HIER_DIRECT 127.0.0.9 b 1 4420 - http://h/a" DETAILS     \
    "4102444800.100 SWAPOUT 00 00000001 " KEY                                                     \
    " 200 4102444800 -1 4102445400 a/b 9/9 GET http://h/a\n"                                      \
    "4102444801.100 ::1 GET TCP_MEM_HIT 200 HIER_NONE - - 0 4420 max-age=0 http://h/a" DETAILS    \
    "4102444802.100 ::1 GET TCP_MISS 200 SIBLING_HIT 127.0.0.1 b 0 9000 - http://h/%2520" DETAILS \
    "4102444802.200 ::1 GET TCP_HIT 200 HIER_NONE - - 0 4420 - http://m/a id=http://H/%2520\n"    \
    "4102444803.000 1 ::1 UDP_MISS/000 50 ICP_QUERY http://h/a - HIER_NONE/- -\n"                 \
    "4102444804.000 RELEASE 00 00000001 " KEY " 200 1 1 -1 a/b 9/9 GET http://h/a\n"              \
    "4102444804.500 ::1 PUT TCP_MISS 201 HIER_DIRECT ::1 - 1 90 - http://h/b/c ::1 3128 h 90"     \
    " - - - - \"-\" \"-\" \"-\" \"-\" id=- notes=- location=../a?%2520 content_location=-\n"      \
    "4102444805.000 1 ::1 TCP_MISS/200 50 PURGE http://h/a - HIER_NONE/- -\n"

static const char *const log_seeds[] = {"0" LOG_LINES, "1" LOG_LINES, "2" LOG_LINES, "3" LOG_LINES,
                                        NULL};

const target squid_logs_target = {"squid-logs", run_logs, log_seeds};

/* A byte for the kind of store, then the file. */
static bool run_swap_state(cd_span input)
{
    const plugin_host *host = fuzz_host_open();
    squid_store *store = new_store(host, cd_span_uint(&input, 1));
    char *path = fuzz_file("swap.state", input);
    cd_error err;
    FILE *file = squid_swap_state_open(path, &err);
    while (file && squid_swap_state_load(file, store, 0, &err))
        continue;
    if (file)
        fclose(file);
    free(path);
    squid_store_free(store);
    fuzz_host_close(host);
    return err.code == CD_OK;
}

static void seed_swap_state(seeds *out)
{
    /* Nine words a record, for a little-endian machine. The first has the action and the file. */
    const uint64_t records[][9] = {
        {3 | UINT64_C(2) << 32, 72},
        {1 | UINT64_C(7) << 32, 4102444800, 4102444800, 4102445400, 1, 500, 1, 11, 12},
        {1 | UINT64_C(8) << 32, 4102444800, 4102444800, UINT64_MAX, 1, 500, 1, 13, 14},
        {2 | UINT64_C(7) << 32, 4102444800, 4102444800, 4102445400, 1, 500, 1, 11, 12},
    };
    cd_buf *seed = seeds_add(out);
    cd_buf_put_uint(seed, 2, 1);
    cd_buf_put(seed, records, sizeof records);
}

const target squid_swap_state_target = {"squid-swap-state", run_swap_state,
                                        .make_seeds = seed_swap_state};

/* An include would open whatever it names. Expressions are left to the C library. */
static bool check_directive(void *context, const squid_directive *d, cd_error *err)
{
    (void)context;
    REQUIRE(d->first_line > 0 && d->first_line <= d->last_line);
    if (slice_is(d->name, "include"))
        return CD_FAIL(err, CD_INVALID, "an include");
    for (slice rest = d->arguments; rest.len > 0;) {
        const size_t before = rest.len;
        squid_conf_word(&rest);
        REQUIRE(rest.len < before);
    }
    slice rest = d->arguments;
    if (slice_is(d->name, "read_timeout"))
        return squid_conf_seconds(&rest, &(double){0}, err);
    if (!slice_is(d->name, "refresh_pattern"))
        return true;
    refresh_line line;
    if (!refresh_line_parse(rest, &line, err))
        return false;
    REQUIRE(line.rule.min_s >= 0 && line.rule.max_s >= 0 && line.rule.lm_factor >= 0);
    return true;
}

static bool run_conf(cd_span input)
{
    char *path = fuzz_file("squid.conf", input);
    cd_error err;
    const bool ok = squid_conf_walk(path, check_directive, NULL, NULL, &err);
    REQUIRE(ok || slice_starts(slice_of(err.text), path));
    free(path);
    return ok;
}

static const char *const conf_seeds[] = {
    "buffered_logs on\r\naccess_log \"daemon:/log/access log\" squid # a comment\n"
    "if ${process_number} = 1\nread_timeout 1.5 minutes\nelse\nif false\nendif\nendif\n"
    "# Peering for a\nrefresh_pattern -i \\.deb\\ $ \\\n# between\n 9 100% 99 override-expire"
    " max-stale=5\n# End of peering.\n",
    NULL};

const target squid_conf_target = {"squid-conf", run_conf, conf_seeds};

static bool run_digest(cd_span input)
{
    cd_error err;
    if (input.len >= 4)
        digest5_format.recognise(input);
    void *digest = digest5_format.decode(input, &err);
    if (!digest)
        return false;
    for (uint64_t i = 0; i < 16; i++) {
        const cd_key key = fuzz_key(i);
        digest5_format.test(digest, &key);
    }
    REQUIRE(digest5_format.shape(digest, &(uint64_t){0}).size_bits <= 8 * input.len);
    digest5_format.destroy(digest);
    return true;
}

static void seed_digest(seeds *out)
{
    const cd_key key = fuzz_key(1);
    cd_buf *seed = seeds_add(out);
    REQUIRE(digest5_begin(seed, 10));
    digest5_add(seed, &key);
}

const target squid_digest_target = {"squid-digest", run_digest, .make_seeds = seed_digest};

/* Plays the manager until `*running` is NULL. Each connection gets the next of the responses. */
static void serve(const plugin_host *host, int listener, http_fetch *const *running,
                  slice *responses)
{
    int clients[4];
    size_t count = 0;
    while (*running) {
        uv_run(host->loop, UV_RUN_NOWAIT);
        const int fd = accept(listener, NULL, NULL);
        if (fd < 0)
            continue;
        const slice response = slice_until(responses, '\f');
        REQUIRE(count < COUNT_OF(clients));
        clients[count++] = fd;
        send(fd, response.at, response.len, MSG_DONTWAIT | MSG_NOSIGNAL);
        shutdown(fd, SHUT_WR);
    }
    while (count > 0)
        close(clients[--count]);
}

/* The responses to info, storedir, vm_objects and server_list, with a form feed between each two.
 */
static bool run_manager(cd_span input)
{
    static int listener = -1;
    static uint16_t port;
    static squid_query query;
    if (listener < 0)
        REQUIRE(listen(listener = fuzz_loopback_socket(SOCK_STREAM, &port), 4) == 0);
    const plugin_host *host = fuzz_host_open();
    slice responses = text_of(input);
    query = (squid_query){0};
    REQUIRE(squid_address_set(&query.address, slice_of("127.0.0.1"), port));
    squid_query_start(&query, host->loop, 0);
    serve(host, listener, &query.running, &responses);
    REQUIRE(query.layout.dir_count <= SQUID_MAX_DIRS);

    squid_store *store = new_store(host, 1);
    squid_reconciler reconciler = {0};
    query.layout.memory_objects = 100; /* so that the model appears to have drifted */
    squid_reconciler_check(&reconciler, store, &query.address, &query.layout, 0);
    serve(host, listener, &reconciler.running, &responses);
    while (squid_reconciler_poll(&reconciler))
        continue;
    squid_peer_list peers = {.host = host};
    squid_peer_list_poll(&peers, &query.address);
    serve(host, listener, &peers.running, &responses);
    squid_peer_list_state(&peers, "b");
    squid_peer_list_stop(&peers);
    const bool ok = !*query.error && reconciler.completed == 1;
    squid_reconciler_stop(&reconciler);
    squid_store_free(store);
    fuzz_host_close(host);
    return ok;
}

#define OK "HTTP/1.1 200 OK\r\nServer: squid\r\n\r\n"

static const char *const manager_seeds[] = {
    OK "Start Time:\tTue, 14 Nov 2023 22:13:20 GMT\n\tUP Time:\t5.250 seconds\n"
       "\tStorage Mem size:\t216 KB\n\tStorage Mem capacity:\t 0.1% used, 99.9% free\n"
       "\t53 StoreEntries with MemObjects\n\t1 Hot Object Cache Items\n\f" OK
       "Shared Memory Cache\nMaximum Size: 1024 KB\nMaximum slots: 32\n"
       "Store Directory #0 (rock): /r\nMaximum Size: 2048 KB\nMaximum slots: 127\n"
       "Store Directory #1 (ufs): /u\n\f" OK "KEY " KEY
       "\n\tSTORE_OK IN_MEMORY SWAPOUT_NONE\n\tDISPATCHED,VALIDATED\n"
       "\tLV:4102444800 LU:1 LM:1 EX:-1\n\tGET http://h/a\n\tinmem_hi: 5000\n\f" OK
       "\nSibling    : b\nHost       : 127.0.0.1/3128/3130\nStatus     : Down\n",
    NULL,
};

const target squid_manager_target = {"squid-manager", run_manager, manager_seeds};

/* One datagram from a sibling. A reply is never the longer, so it cannot amplify an attack. */
static bool run_icp(cd_span input)
{
    const plugin_host *host = fuzz_host_open();
    const cd_key key = cd_key_of_url(host->hasher, "http://h/a", strlen("http://h/a"));
    host->add(host->node, &key, CD_NEVER);
    endpoint where = {"127.0.0.1"};
    const int asker = fuzz_loopback_socket(SOCK_DGRAM, &(uint16_t){0});
    close(fuzz_loopback_socket(SOCK_DGRAM, &where.port));
    cd_error err;
    icp_responder *responder = icp_start(host, &where, &(endpoint){0}, &err);
    ssize_t len = -1;
    if (responder) { /* unless another process has just taken the port */
        ip_address ip;
        uint8_t reply[1 << 16];
        REQUIRE(ip_parse(slice_of(where.host), &ip));
        const socket_address to = ip_to_socket(&ip, where.port);
        sendto(asker, input.data, input.len, 0, &to.any, to.len);
        uv_run(host->loop, UV_RUN_NOWAIT);
        len = recv(asker, reply, sizeof reply, 0);
        REQUIRE(len < 0 || ((size_t)len < input.len && len == (reply[2] << 8 | reply[3])));
        icp_stop(responder);
    }
    close(asker);
    fuzz_host_close(host);
    return len > 0;
}

static void seed_icp(seeds *out)
{
    static const char urls[][11] = {"http://h/a", "http://h/b"};
    for (size_t i = 0; i < COUNT_OF(urls); i++) {
        const uint8_t header[24] = {1, 2, 0, sizeof header + sizeof *urls, 0, 0, 0, 9};
        cd_buf *seed = seeds_add(out);
        cd_buf_put(seed, header, sizeof header);
        cd_buf_put(seed, urls[i], sizeof *urls);
    }
}

const target squid_icp_target = {"squid-icp", run_icp, .make_seeds = seed_icp};
