/*
 * peerd-squid-helper: Squid's external ACL helper. It reads "ID URL -", asks peerd, and writes
 * "ID OK peerd_=NAME..." or "ID ERR".
 *
 * A silent helper hangs requests, and one that exits kills Squid. So it answers every line by a
 * deadline, whatever peerd does, and runs until its input ends.
 */
#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

#include "digest/core/assert.h"
#include "digest/util/clock.h"
#include "digest/util/log.h"
#include "digest/util/program.h"
#include "digest/util/splitter.h"
#include "plugin/client/connection.h"
#include "plugin/squid/escape.h"

enum {
    DEADLINE_MS = 100,
    RECONNECT_MS = 250,
    MAX_WAITING = 4096, /* above the concurrency that Squid is given */
    MAX_UNSENT_BYTES = 1 << 20,
    READ_BYTES = 1 << 16,
};

typedef struct query {
    uint64_t id;
    uint64_t deadline_ms;
} query;

typedef struct helper {
    peerd_connection peerd;
    uint64_t reconnect_ms;
    log_limit warnings;
    splitter from_squid;
    cd_buf url;
    cd_buf reply;

    /* peerd answers in order. Queries [first, end) wait, behind `late` that have timed out. */
    query waiting[MAX_WAITING];
    uint64_t first;
    uint64_t end;
    uint64_t late;
} helper;

/* One write for each reply: Squid misreads a reply that comes in pieces. */
static void answer(helper *h, uint64_t id, slice names)
{
    cd_buf *reply = &h->reply;
    cd_buf_clear(reply);
    cd_buf_printf(reply, "%" PRIu64 " %s", id, names.len > 0 ? "OK" : "ERR");
    while (names.len > 0) {
        const slice name = slice_until(&names, ',');
        cd_buf_printf(reply, " peerd_=%.*s", SLICE_ARG(name));
    }
    cd_buf_puts(reply, "\n");
    if (reply->failed)
        dprintf(STDOUT_FILENO, "%" PRIu64 " ERR\n", id);
    for (size_t done = 0; !reply->failed && done < reply->len;) {
        const ssize_t count = write(STDOUT_FILENO, reply->data + done, reply->len - done);
        if (count >= 0)
            done += (size_t)count;
        else if (errno == EAGAIN)
            poll(&(struct pollfd){.fd = STDOUT_FILENO, .events = POLLOUT}, 1, -1);
        else if (errno != EINTR)
            return; /* Squid has gone, and our input is about to end */
    }
}

static void answer_first(helper *h, slice names)
{
    CD_ASSERT(h->first < h->end && h->end - h->first <= MAX_WAITING);
    answer(h, h->waiting[h->first++ % MAX_WAITING].id, names);
}

static void disconnect(helper *h)
{
    while (h->first < h->end)
        answer_first(h, slice_of(""));
    connection_reset(&h->peerd);
    h->late = 0;
}

static void reconnect(helper *h)
{
    if (connection_open(&h->peerd))
        return;
    log_limited(&h->warnings, LOG_LEVEL_WARNING,
                "peerd-squid-helper: cannot reach peerd at %s: %s; misses go to the origin",
                h->peerd.path, strerror(errno));
    h->reconnect_ms = clock_now_ms() + RECONNECT_MS;
}

static bool queue_lookup(helper *h, uint64_t id, slice escaped_url)
{
    if (h->peerd.fd < 0 && clock_now_ms() >= h->reconnect_ms)
        reconnect(h);
    /* While replies are overdue, peerd is frozen or overloaded, and no request waits for it. */
    if (h->peerd.fd < 0 || h->late > 0 || h->end - h->first == MAX_WAITING)
        return false;
    cd_buf_clear(&h->url);
    squid_unescape(escaped_url, &h->url);
    if (h->url.failed)
        return false;
    if (!connection_queue(&h->peerd, "lookup", (slice){(const char *)h->url.data, h->url.len}))
        return false;
    h->waiting[h->end++ % MAX_WAITING] = (query){id, clock_now_ms() + DEADLINE_MS};
    return true;
}

static void on_query(helper *h, slice line, bool whole)
{
    uint64_t id;
    if (!slice_to_uint(slice_word(&line), 10, &id)) {
        dprintf(STDOUT_FILENO, "ERR\n"); /* configured without concurrency */
        return;
    }
    const slice url = slice_word(&line);
    if (whole && url.len > 0 && queue_lookup(h, id, url))
        return;
    answer(h, id, slice_of(""));
}

/* False at the end of the input. */
static bool read_queries(helper *h)
{
    char bytes[READ_BYTES];
    const ssize_t count = read(STDIN_FILENO, bytes, sizeof bytes);
    if (count <= 0)
        return count < 0 && (errno == EAGAIN || errno == EINTR);
    slice piece = {bytes, (size_t)count};
    slice line;
    for (split_result result; (result = splitter_next(&h->from_squid, &piece, &line));)
        if (line.len > 0)
            on_query(h, line, result == SPLIT_LINE);
    return true;
}

static void read_replies(helper *h)
{
    const io_result result = connection_receive(&h->peerd);
    if (result == IO_CLOSED || result == IO_FAILED)
        disconnect(h);
    for (peerd_reply reply; connection_next_reply(&h->peerd, &reply);) {
        const bool found = reply.kind == REPLY_OK && !slice_is(reply.text, "-");
        if (h->late > 0)
            h->late--;
        else if (h->first < h->end)
            answer_first(h, found ? reply.text : slice_of(""));
    }
}

/* Returns how long the next query may still wait, or -1 if there is none. */
static int expire_queries(helper *h)
{
    for (const uint64_t now = clock_now_ms(); h->first < h->end; h->late++) {
        const uint64_t deadline_ms = h->waiting[h->first % MAX_WAITING].deadline_ms;
        if (deadline_ms > now)
            return (int)(deadline_ms - now);
        answer_first(h, slice_of(""));
        log_limited(&h->warnings, LOG_LEVEL_WARNING,
                    "peerd-squid-helper: no answer from peerd in %d ms; misses go to the origin "
                    "until it answers",
                    DEADLINE_MS);
    }
    return -1;
}

static void serve(helper *h)
{
    for (bool input_open = true;;) {
        const int timeout_ms = expire_queries(h);
        if (!input_open && timeout_ms < 0)
            return;
        const bool has_unsent = connection_unsent_bytes(&h->peerd) > 0;
        struct pollfd fds[] = {
            {.fd = h->peerd.fd, .events = has_unsent ? POLLIN | POLLOUT : POLLIN},
            {.fd = input_open ? STDIN_FILENO : -1, .events = POLLIN},
        };
        poll(fds, 2, timeout_ms);
        if (fds[0].revents & ~POLLOUT)
            read_replies(h);
        if (fds[1].revents)
            input_open = read_queries(h);
        if (connection_send(&h->peerd) == IO_FAILED)
            disconnect(h);
    }
}

int main(int argc, char **argv)
{
    if (argc == 2 && strcmp(argv[1], "--version") == 0)
        return program_version();
    if (argc == 2 && strcmp(argv[1], "--help") == 0) {
        puts("Usage: peerd-squid-helper SOCKET\n"
             "Squid's lookup helper. `digestctl config squid` prints the lines that start it.");
        return program_finish();
    }
    static helper h;
    const char *socket_path = argc > 1 ? argv[1] : "(no socket was given)";
    h.peerd = connection_init(socket_path, MAX_UNSENT_BYTES, MAX_LOOKUP_REPLY_BYTES);
    signal(SIGPIPE, SIG_IGN);
    serve(&h);
    disconnect(&h);
    splitter_free(&h.from_squid);
    cd_buf_free(&h.url);
    cd_buf_free(&h.reply);
    return 0;
}
