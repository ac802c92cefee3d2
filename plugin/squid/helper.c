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
#include <time.h>
#include <unistd.h>

#include "digest/util/log.h"
#include "digest/util/program.h"
#include "digest/util/splitter.h"
#include "plugin/client/connect.h"
#include "plugin/squid/escape.h"

enum {
    DEADLINE_MS = 100,
    RECONNECT_MS = 250,
    MAX_WAITING = 4096, /* above the concurrency that Squid is given */
    MAX_UNSENT_BYTES = 1 << 20,
    READ_BYTES = 1 << 16,
};

typedef struct question {
    uint64_t id;
    uint64_t deadline_ms;
} question;

typedef struct helper {
    const char *socket_path;
    int peerd; /* or -1 */
    uint64_t reconnect_ms;
    log_limit complaints;
    splitter from_squid;
    splitter from_peerd;
    cd_buf to_peerd;
    cd_buf reply;

    /* peerd answers in order. Questions [first, end) wait; `late` before them were given up. */
    question waiting[MAX_WAITING];
    uint64_t first;
    uint64_t end;
    uint64_t late;
} helper;

static uint64_t now_ms(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}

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
    answer(h, h->waiting[h->first++ % MAX_WAITING].id, names);
}

static void disconnect(helper *h)
{
    while (h->first < h->end)
        answer_first(h, slice_of(""));
    if (h->peerd >= 0)
        close(h->peerd);
    h->peerd = -1;
    h->late = 0;
    splitter_free(&h->from_peerd);
    cd_buf_free(&h->to_peerd);
}

/* While peerd owes late answers it is frozen or swamped, and nobody is made to wait for it. */
static bool can_ask(helper *h)
{
    if (h->peerd < 0 && now_ms() >= h->reconnect_ms) {
        h->peerd = peerd_connect(h->socket_path);
        if (h->peerd < 0) {
            h->reconnect_ms = now_ms() + RECONNECT_MS;
            log_limited(&h->complaints, LOG_LEVEL_WARNING,
                        "peerd-squid-helper: cannot reach peerd at %s: %s; misses go to the origin",
                        h->socket_path, strerror(errno));
        }
    }
    return h->peerd >= 0 && h->late == 0 && h->end - h->first < MAX_WAITING &&
           h->to_peerd.len < MAX_UNSENT_BYTES;
}

static void on_question(helper *h, slice line, bool whole)
{
    uint64_t id;
    if (!slice_to_uint(slice_word(&line), 10, &id)) {
        dprintf(STDOUT_FILENO, "ERR\n"); /* configured without concurrency */
        return;
    }
    const slice url = slice_word(&line);
    if (!whole || url.len == 0 || !can_ask(h)) {
        answer(h, id, slice_of(""));
        return;
    }
    h->waiting[h->end++ % MAX_WAITING] = (question){id, now_ms() + DEADLINE_MS};
    cd_buf_puts(&h->to_peerd, "lookup ");
    squid_unescape(url, &h->to_peerd);
    cd_buf_puts(&h->to_peerd, "\n");
}

static void on_answer(helper *h, slice line)
{
    const bool ok = slice_is(slice_word(&line), "ok");
    const slice names = slice_word(&line);
    if (h->late > 0)
        h->late--;
    else if (h->first < h->end)
        answer_first(h, ok && !slice_is(names, "-") ? names : slice_of(""));
}

/* False at the end of the stream. */
static bool read_lines(helper *h, int fd)
{
    char bytes[READ_BYTES];
    const ssize_t count = read(fd, bytes, sizeof bytes);
    if (count <= 0)
        return count < 0 && (errno == EAGAIN || errno == EINTR);
    splitter *lines = fd == STDIN_FILENO ? &h->from_squid : &h->from_peerd;
    slice piece = {bytes, (size_t)count};
    slice line;
    for (split_result result; (result = splitter_next(lines, &piece, &line));) {
        if (fd != STDIN_FILENO)
            on_answer(h, line);
        else if (line.len > 0)
            on_question(h, line, result == SPLIT_LINE);
    }
    return true;
}

static void send_questions(helper *h)
{
    if (h->to_peerd.len == 0 && !h->to_peerd.failed)
        return;
    const ssize_t count = write(h->peerd, h->to_peerd.data, h->to_peerd.len);
    if (h->to_peerd.failed || (count < 0 && errno != EAGAIN && errno != EINTR))
        disconnect(h);
    else if (count > 0)
        cd_buf_consume(&h->to_peerd, (size_t)count);
}

/* Returns how long the next question may still wait, or -1 if there is none. */
static int give_up_on_late(helper *h)
{
    for (const uint64_t now = now_ms(); h->first < h->end; h->late++) {
        const uint64_t deadline_ms = h->waiting[h->first % MAX_WAITING].deadline_ms;
        if (deadline_ms > now)
            return (int)(deadline_ms - now);
        answer_first(h, slice_of(""));
        log_limited(&h->complaints, LOG_LEVEL_WARNING,
                    "peerd-squid-helper: no answer from peerd in %d ms; misses go to the origin "
                    "until it answers",
                    DEADLINE_MS);
    }
    return -1;
}

static void serve(helper *h)
{
    for (bool input_open = true;;) {
        const int timeout_ms = give_up_on_late(h);
        if (!input_open && timeout_ms < 0)
            return;
        struct pollfd fds[] = {
            {.fd = h->peerd, .events = h->to_peerd.len > 0 ? POLLIN | POLLOUT : POLLIN},
            {.fd = input_open ? STDIN_FILENO : -1, .events = POLLIN},
        };
        poll(fds, 2, timeout_ms);
        if (fds[0].revents & ~POLLOUT && !read_lines(h, h->peerd))
            disconnect(h);
        if (fds[1].revents)
            input_open = read_lines(h, STDIN_FILENO);
        send_questions(h);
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
    static helper h = {.peerd = -1};
    h.socket_path = argc > 1 ? argv[1] : "(no socket was named)";
    signal(SIGPIPE, SIG_IGN);
    serve(&h);
    disconnect(&h);
    splitter_free(&h.from_squid);
    cd_buf_free(&h.reply);
    return 0;
}
