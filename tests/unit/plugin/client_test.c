/* The client against a socket that the test itself serves. */
#include <criterion/criterion.h>
#include <errno.h>
#include <limits.h>
#include <poll.h>
#include <pthread.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "plugin/client/connection.h"
#include "plugin/client/peerd_client.h"

/* A call that wrongly waits for this long fails by the suite's timeout. */
#define FOREVER_MS UINT_MAX
#define URL "http://example.test/a"

static char dir[] = "/tmp/client-test-XXXXXX";
static struct sockaddr_un address = {.sun_family = AF_UNIX};
static int listener = -1;
static FILE *peer;
static peerd_client *client;
static peerd_sibling found[2];
static size_t count;

static void start_server(void)
{
    listener = socket(AF_UNIX, SOCK_STREAM, 0);
    cr_assert(bind(listener, (struct sockaddr *)&address, sizeof address) == 0);
    cr_assert(listen(listener, 8) == 0);
}

static void stop_server(void)
{
    if (peer)
        fclose(peer);
    peer = NULL;
    close(listener);
    listener = -1;
    unlink(address.sun_path);
}

static void set_up(void)
{
    cr_assert(mkdtemp(dir));
    snprintf(address.sun_path, sizeof address.sun_path, "%s/sock", dir);
    start_server();
    client = peerd_client_new(address.sun_path);
}

static void tear_down(void)
{
    peerd_client_free(client);
    stop_server();
    rmdir(dir);
}

TestSuite(client, .init = set_up, .fini = tear_down, .timeout = 120);

static const char *next_line(void)
{
    static char line[256];
    if (!peer)
        peer = fdopen(accept(listener, NULL, NULL), "r");
    return fgets(line, sizeof line, peer) ? line : "";
}

static void say(const char *text)
{
    send(fileno(peer), text, strlen(text), MSG_NOSIGNAL);
}

static void *answer_one_query(void *reply)
{
    const char *line;
    while (*(line = next_line()) && strcmp(line, "sync\n") != 0 && strncmp(line, "locate ", 7) != 0)
        continue;
    say(reply);
    return NULL;
}

static peerd_result lookup(unsigned timeout_ms)
{
    return peerd_lookup(client, URL, timeout_ms, found, 2, &count);
}

static peerd_result sync_events(unsigned timeout_ms)
{
    return peerd_sync(client, timeout_ms);
}

static peerd_result answered(peerd_result (*ask)(unsigned), char *reply)
{
    pthread_t server;
    pthread_create(&server, NULL, answer_one_query, reply);
    const peerd_result result = ask(FOREVER_MS);
    pthread_join(server, NULL);
    return result;
}

Test(client, writes_each_event_as_the_protocol_has_it)
{
    peerd_resync_begin(client);
    peerd_add(client, URL, 0);
    peerd_add(client, URL, 1700000000);
    peerd_add(client, URL, UINT64_MAX);
    peerd_resync_end(client);
    peerd_request(client, URL, PEERD_HIT_IF_HELD);
    peerd_request(client, URL, PEERD_HIT);
    peerd_request(client, URL, PEERD_MISS);
    peerd_remove(client, URL);
    peerd_purge(client, URL);
    peerd_outcome(client, "west-1", false);
    cr_assert_eq(peerd_flush(client, 0), PEERD_OK);
    const char *expected[] = {
        "resync-begin\n",  "add " URL "\n",        "add-until 1700000000 " URL "\n",
        "add " URL "\n",   "resync-end\n",         "get " URL "\n",
        "hit " URL "\n",   "miss " URL "\n",       "del " URL "\n",
        "purge " URL "\n", "outcome west-1 miss\n"};
    for (size_t i = 0; i < sizeof expected / sizeof *expected; i++) {
        const char *line = next_line();
        cr_expect_str_eq(line, expected[i]);
    }
    cr_expect_not(peerd_needs_resync(client));
}

Test(client, reads_the_siblings_that_fit)
{
    cr_assert_eq(answered(lookup, "ok a=cache.test:80,b=[2001:db8::1]:65535,c=h:1\n"), PEERD_OK);
    cr_assert_eq(count, 2);
    cr_expect_str_eq(found[0].name, "a");
    cr_expect_str_eq(found[0].host, "cache.test");
    cr_expect_eq(found[0].port, 80);
    cr_expect_str_eq(found[1].host, "2001:db8::1");
    cr_expect_eq(found[1].port, 65535);
    cr_expect_eq(answered(lookup, "ok -\n"), PEERD_OK);
    cr_expect_eq(count, 0);
}

Test(client, selects_no_sibling_after_a_reply_that_makes_no_sense)
{
    static char endless[200000];
    memset(endless, 'x', sizeof endless - 1);
    char *replies[] = {"ok a\n",    "ok a=h:1,b=h:65536\n",  "ok =h:1\n",
                       "ok a=:1\n", "HTTP/1.1 400 What\r\n", "ok a=h:1\nok a=h:1\n",
                       endless};
    for (size_t i = 0; i < sizeof replies / sizeof *replies; i++) {
        cr_expect_eq(answered(lookup, replies[i]), PEERD_UNAVAILABLE, "%.40s", replies[i]);
        cr_expect_eq(count, 0);
        peerd_client_free(client);
        client = peerd_client_new(address.sun_path);
        stop_server();
        start_server();
    }
}

Test(client, waits_once_for_a_frozen_daemon_and_drops_its_late_reply)
{
    cr_assert_eq(lookup(5), PEERD_TIMEOUT);
    cr_assert_eq(lookup(FOREVER_MS), PEERD_TIMEOUT);
    answer_one_query("ok late=h");
    cr_assert_eq(lookup(FOREVER_MS), PEERD_TIMEOUT);
    say(":1\n");
    cr_assert_eq(answered(lookup, "ok timely=h:1\n"), PEERD_OK);
    cr_expect_str_eq(found[0].name, "timely");
}

Test(client, follows_a_restart_and_asks_for_a_resync)
{
    cr_expect(peerd_needs_resync(client));
    peerd_resync_begin(client);
    cr_assert_eq(answered(sync_events, "ok\n"), PEERD_OK);
    cr_expect_not(peerd_needs_resync(client));

    stop_server();
    start_server();
    cr_expect_eq(answered(lookup, "ok a=h:1\n"), PEERD_OK); /* after a write that could SIGPIPE */
    cr_expect(peerd_needs_resync(client));

    peerd_resync_begin(client);
    cr_assert_eq(answered(sync_events, "ok\n"), PEERD_OK);
    stop_server();
    cr_expect_eq(peerd_flush(client, FOREVER_MS), PEERD_UNAVAILABLE);
    cr_expect(peerd_needs_resync(client));
    cr_expect(strstr(peerd_client_error(client), address.sun_path));

    peerd_purge(client, URL);
    cr_expect_eq(lookup(FOREVER_MS), PEERD_UNAVAILABLE);
    start_server();
    cr_assert_eq(peerd_flush(client, 0), PEERD_OK);
    const char *line = next_line();
    cr_expect_str_eq(line, "purge " URL "\n");
}

Test(client, bounds_its_queue_and_never_resends_half_a_line)
{
    peerd_resync_begin(client);
    size_t lines = 0;
    while (peerd_request(client, URL, PEERD_HIT) == PEERD_OK)
        lines++;
    cr_expect_eq(lines,
                 (PEERD_MAX_QUEUE_BYTES - strlen("resync-begin\n")) / strlen("hit " URL "\n"));
    cr_expect_not(peerd_needs_resync(client));
    cr_expect_eq(peerd_remove(client, URL), PEERD_FULL);
    cr_expect(peerd_needs_resync(client));

    cr_assert_eq(lookup(5), PEERD_TIMEOUT);
    cr_assert_eq(lookup(FOREVER_MS), PEERD_TIMEOUT);
    cr_expect_eq(peerd_remove(client, URL), PEERD_OK);
    stop_server();
    start_server();
    cr_assert_eq(peerd_flush(client, 0), PEERD_TIMEOUT);
    const char *line = next_line();
    cr_expect_str_eq(line, "hit " URL "\n");
}

Test(client, passes_on_a_refusal)
{
    peerd_resync_begin(client);
    cr_expect_eq(answered(sync_events, "error refused 1 event\n"), PEERD_REFUSED);
    cr_expect_str_eq(peerd_client_error(client), "peerd says: refused 1 event");
    cr_expect(peerd_needs_resync(client));
}

Test(client, refuses_arguments_that_would_not_stay_one_line)
{
    static char long_text[PEERD_MAX_URL_BYTES + 2];
    memset(long_text, 'x', sizeof long_text - 1);
    const char *texts[] = {NULL, "", " ", URL "\npurge " URL, URL "\r", long_text};
    for (size_t i = 0; i < sizeof texts / sizeof *texts; i++) {
        cr_expect_eq(peerd_add(client, texts[i], 0), PEERD_INVALID);
        cr_expect_eq(peerd_request(client, texts[i], PEERD_HIT), PEERD_INVALID);
        cr_expect_eq(peerd_outcome(client, texts[i], true), PEERD_INVALID);
        cr_expect_eq(peerd_lookup(client, texts[i], FOREVER_MS, found, 2, &count), PEERD_INVALID);
    }
    cr_expect_eq(peerd_add(client, long_text + 1, 0), PEERD_OK);
    cr_expect(!peerd_client_new(long_text) && errno == ENAMETOOLONG);
    cr_expect(!peerd_client_new("") && errno == EINVAL);
}

static int cookies[3];

static void start(size_t cookie, peerd_attempt attempt, unsigned timeout_ms)
{
    cr_assert_eq(peerd_acquire_start(client, URL, attempt, timeout_ms, &cookies[cookie]), PEERD_OK);
}

static void expect_line(const char *expected)
{
    const char *line = next_line();
    cr_assert_str_eq(line, expected);
}

/* As an event loop would. */
static peerd_source expect_answer(size_t cookie, peerd_result result)
{
    peerd_acquired answer;
    while (!peerd_acquire_next(client, &answer)) {
        const peerd_watch watch = peerd_client_watch(client);
        poll(&(struct pollfd){watch.fd, POLLIN}, 1, watch.timeout_ms);
    }
    cr_assert(answer.cookie == &cookies[cookie] && answer.result == result);
    return answer.source;
}

Test(client, matches_acquires_to_answers_in_any_order)
{
    start(0, PEERD_FIRST, FOREVER_MS);
    start(1, PEERD_AGAIN, FOREVER_MS);
    start(2, PEERD_FIRST, FOREVER_MS);
    peerd_acquire_cancel(client, &cookies[2]);
    expect_line("acquire 1 " URL "\n");
    expect_line("acquire-again 2 " URL "\n");
    expect_line("acquire 3 " URL "\n");
    expect_line("cancel 3\n");
    say("@1 wait 900000\n@3 origin\n@news of a later version\n@2 origin\n");
    cr_expect_eq(expect_answer(1, PEERD_OK).count, 0);

    cr_assert_eq(answered(lookup, "@1 sibling nokeep b=[::1]:80\nok a=h:1\n"), PEERD_OK);
    cr_expect_str_eq(found[0].name, "a");
    const peerd_source source = expect_answer(0, PEERD_OK);
    cr_expect(source.count == 1 && source.keep == PEERD_KEEP_NO);
    cr_expect_str_eq(source.siblings[0].host, "::1");
    cr_expect_eq(peerd_client_watch(client).timeout_ms, -1);
}

Test(client, tells_a_waiting_daemon_from_a_frozen_one)
{
    peerd_source source;
    cr_assert_eq(peerd_acquire(client, URL, PEERD_FIRST, 5, &source), PEERD_TIMEOUT);
    cr_assert_eq(peerd_acquire(client, URL, PEERD_FIRST, FOREVER_MS, &source), PEERD_TIMEOUT);
    expect_line("acquire 1 " URL "\n");
    expect_line("cancel 1\n");
    say("@1 origin\n");

    start(0, PEERD_FIRST, 5);
    say("@2 wait 900000\n");
    cr_expect(!peerd_acquire_next(client, &(peerd_acquired){0}));
    cr_expect_lt(600000, peerd_client_watch(client).timeout_ms);
    stop_server();
    cr_expect_eq(expect_answer(0, PEERD_UNAVAILABLE).count, 0);
}

Test(client, falls_back_to_locate_with_a_daemon_that_has_no_leases)
{
    peerd_fetched(client, URL, 30);
    start(0, PEERD_FIRST, FOREVER_MS);
    start(1, PEERD_AGAIN, FOREVER_MS);
    expect_line("fetched 30 " URL "\n");
    expect_line("acquire 1 " URL "\n");
    expect_line("acquire-again 2 " URL "\n");
    say("error there is no command \"fetched\"\nerror there is no command \"acquire\"\n"
        "error there is no command \"acquire-again\"\n");
    cr_expect_eq(expect_answer(1, PEERD_OK).count, 0);
    peerd_streaming(client, URL);
    start(2, PEERD_FIRST, FOREVER_MS);
    expect_line("locate " URL "\n");
    expect_line("locate " URL "\n");
    cr_assert_eq(answered(sync_events, "ok a=h:1\nok -\nok\n"), PEERD_OK);
    cr_expect_eq(expect_answer(0, PEERD_OK).count, 1);
    cr_expect_eq(expect_answer(2, PEERD_OK).count, 0);
}

Test(client, writes_each_lease_event)
{
    peerd_streaming(client, URL);
    peerd_fetch_failed(client, URL);
    peerd_uncacheable(client, URL);
    peerd_count(client, "vary", 2);
    cr_expect_eq(peerd_count(client, "a b", 2), PEERD_INVALID);
    cr_assert_eq(peerd_flush(client, FOREVER_MS), PEERD_OK);
    expect_line("streaming " URL "\n");
    expect_line("fetch-failed " URL "\n");
    expect_line("uncacheable " URL "\n");
    expect_line("count vary 2\n");
}

Test(client, a_connection_pipelines_commands_and_takes_replies_in_pieces)
{
    peerd_connection c = connection_init(address.sun_path, 64, 16);
    peerd_reply reply;
    cr_assert(connection_queue(&c, "lookup", slice_of(URL)));
    cr_assert(connection_queue(&c, "sync", slice_of("")));
    cr_assert(connection_open(&c));
    cr_assert_eq(connection_send(&c), IO_DONE);
    cr_expect_eq(strcmp(next_line(), "lookup " URL "\n"), 0);
    cr_expect_eq(strcmp(next_line(), "sync\n"), 0);
    cr_expect_eq(connection_receive(&c), IO_AGAIN);

    say("ok a,b\nerror n");
    cr_assert_eq(connection_receive(&c), IO_DONE);
    cr_assert(connection_next_reply(&c, &reply));
    cr_expect(reply.kind == REPLY_OK && slice_is(reply.text, "a,b"));
    cr_expect_not(connection_next_reply(&c, &reply));
    say("o\n");
    cr_assert_eq(connection_receive(&c), IO_DONE);
    cr_assert(connection_next_reply(&c, &reply));
    cr_expect(reply.kind == REPLY_ERROR && slice_is(reply.text, "no"));

    stop_server();
    cr_expect_eq(connection_receive(&c), IO_CLOSED);
    connection_reset(&c);
}
