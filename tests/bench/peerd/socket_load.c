/*
 * What the benchmarks of peerd need done faster than Python can. Each command prints its figures on
 * one line.
 *
 *   echo SOCKET                            a bare echo server, for one client
 *   ping PEERD ECHO LOOKUPS OBJECTS        median ns of a lookup, of an echo, and siblings found
 *   feed PEERD FIRST COUNT HELD URL_BYTES  events, and the ns until peerd had applied them
 *   hits PEERD FIRST COUNT HELD URL_BYTES  likewise, but only requests for what is held
 *   md5 FIRST COUNT HELD URL_BYTES         the events of feed, and the ns of CPU to hash their URLs
 */
#define OPENSSL_SUPPRESS_DEPRECATED /* MD5_Init() and its kin are the fastest MD5 that it has */
#include <err.h>
#include <inttypes.h>
#include <openssl/md5.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

#include "digest/core/mix.h"

enum {
    MIN_URL_BYTES = 40,
    MAX_URL_BYTES = 200,
    LOOKUP_URL_BYTES = 80,
    VERB_BYTES = 4,
    BLOCK_BYTES = 1 << 16,
    PINGS_PER_TURN = 100,
};

static uint64_t clock_ns(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

static int open_socket(const char *path, bool listening)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    snprintf(address.sun_path, sizeof address.sun_path, "%s", path);
    const struct sockaddr *where = (const struct sockaddr *)&address;
    const int fd = socket(AF_UNIX, SOCK_STREAM, 0);
    if (fd < 0 || (listening ? bind(fd, where, sizeof address) || listen(fd, 1)
                             : connect(fd, where, sizeof address)))
        err(1, "%s", path);
    return fd;
}

static void send_all(int fd, const char *bytes, size_t len)
{
    if (write(fd, bytes, len) != (ssize_t)len)
        err(1, "write");
}

static size_t ask(int fd, const char *line, size_t len, char reply[BLOCK_BYTES])
{
    send_all(fd, line, len);
    size_t got = 0;
    do {
        const ssize_t count = read(fd, reply + got, BLOCK_BYTES - got);
        if (count <= 0)
            errx(1, "no reply");
        got += (size_t)count;
    } while (reply[got - 1] != '\n');
    return got;
}

/* Writes the verb, the URL of an object and a newline, and returns their end. */
static char *put_line(char *to, const char *verb, uint64_t object, size_t url_bytes)
{
    to = stpcpy(to, verb);
    char *end = to + url_bytes;
    to = stpcpy(to, "http://www.example.org/");
    for (unsigned shift = 64; shift > 0; shift -= 4)
        *to++ = "0123456789abcdef"[object >> (shift - 4) & 15];
    memset(to, 'x', (size_t)(end - to));
    *end = '\n';
    return end + 1;
}

static void serve_echo(const char *path)
{
    const int listener = open_socket(path, true);
    puts("ready");
    fflush(stdout);
    const int fd = accept(listener, NULL, NULL);
    char bytes[BLOCK_BYTES];
    for (ssize_t count; (count = read(fd, bytes, sizeof bytes)) > 0;)
        send_all(fd, bytes, (size_t)count);
}

static int compare(const void *a, const void *b)
{
    return (*(const uint64_t *)a > *(const uint64_t *)b) -
           (*(const uint64_t *)a < *(const uint64_t *)b);
}

/* The two servers take short turns with the same lines, so that they meet the same disturbances. */
static void ping(const char *peerd, const char *echo, size_t turns, uint32_t objects)
{
    const int fds[] = {open_socket(peerd, false), open_socket(echo, false)};
    const size_t count = turns * PINGS_PER_TURN;
    uint64_t *times_ns = calloc(2 * count + 1, sizeof *times_ns);
    if (!times_ns)
        err(1, "calloc");
    size_t named = 0;
    for (size_t turn = 0; turn < 2 * turns; turn++) {
        const size_t server = turn % 2;
        for (size_t i = turn / 2 * PINGS_PER_TURN, end = i + PINGS_PER_TURN; i < end; i++) {
            char line[2 * MAX_URL_BYTES];
            char reply[BLOCK_BYTES];
            const char *line_end =
                put_line(line, "lookup ", cd_scale(cd_mix(i), objects), LOOKUP_URL_BYTES);
            const uint64_t start_ns = clock_ns(CLOCK_MONOTONIC);
            ask(fds[server], line, (size_t)(line_end - line), reply);
            times_ns[server * count + i] = clock_ns(CLOCK_MONOTONIC) - start_ns;
            named += memcmp(reply, "ok ", 3) == 0 && reply[3] != '-';
        }
    }
    qsort(times_ns, count, sizeof *times_ns, compare);
    qsort(times_ns + count, count, sizeof *times_ns, compare);
    printf("%" PRIu64 " %" PRIu64 " %zu\n", times_ns[count / 2], times_ns[count + count / 2],
           named);
    free(times_ns);
}

/*
 * A cache's events. Each new object is asked for and admitted. With `held`, the cache is full: the
 * object that many before it is evicted, and one of those between is asked for again.
 */
typedef struct workload {
    uint64_t next;
    uint64_t end;
    uint32_t held;
    size_t url_bytes;
    uint64_t events;
    bool only_hits; /* on the `held` objects before the first */
} workload;

static size_t fill_block(workload *w, char block[BLOCK_BYTES])
{
    char *to = block;
    for (; w->next < w->end && to + 8 * MAX_URL_BYTES < block + BLOCK_BYTES; w->next++) {
        if (w->only_hits) {
            const uint64_t newest = w->next - w->events++ - 1;
            to = put_line(to, "get ", newest - cd_scale(cd_mix(w->next), w->held), w->url_bytes);
            continue;
        }
        to = put_line(to, "get ", w->next, w->url_bytes);
        to = put_line(to, "add ", w->next, w->url_bytes);
        if (w->held > 0) {
            to = put_line(to, "del ", w->next - w->held, w->url_bytes);
            to = put_line(to, "get ", w->next - cd_scale(cd_mix(w->next), w->held), w->url_bytes);
        }
        w->events += w->held > 0 ? 4 : 2;
    }
    return (size_t)(to - block);
}

static void feed(const char *peerd, workload w)
{
    const int fd = open_socket(peerd, false);
    char block[BLOCK_BYTES];
    const uint64_t start_ns = clock_ns(CLOCK_MONOTONIC);
    for (size_t len; (len = fill_block(&w, block)) > 0;)
        send_all(fd, block, len);
    const size_t len = ask(fd, "sync\n", 5, block);
    if (memcmp(block, "ok\n", 3) != 0)
        errx(1, "peerd said: %.*s", (int)len - 1, block);
    printf("%" PRIu64 " %" PRIu64 "\n", w.events, clock_ns(CLOCK_MONOTONIC) - start_ns);
}

static void hash(workload w)
{
    char block[BLOCK_BYTES];
    uint64_t spent_ns = 0;
    for (size_t len; (len = fill_block(&w, block)) > 0;) {
        const uint64_t start_ns = clock_ns(CLOCK_THREAD_CPUTIME_ID);
        for (size_t at = VERB_BYTES; at < len; at += w.url_bytes + 1 + VERB_BYTES) {
            MD5_CTX context;
            unsigned char sum[MD5_DIGEST_LENGTH];
            MD5_Init(&context);
            MD5_Update(&context, block + at, w.url_bytes);
            MD5_Final(sum, &context);
        }
        spent_ns += clock_ns(CLOCK_THREAD_CPUTIME_ID) - start_ns;
    }
    printf("%" PRIu64 " %" PRIu64 "\n", w.events, spent_ns);
}

static uint32_t number(const char *text)
{
    char *end;
    const unsigned long long value = strtoull(text, &end, 10);
    if (end == text || *end || value > UINT32_MAX)
        errx(2, "\"%s\" is not a count", text);
    return (uint32_t)value;
}

static workload workload_of(char **args, bool only_hits)
{
    const workload w = {number(args[0]), (uint64_t)number(args[0]) + number(args[1]),
                        number(args[2]), number(args[3]), .only_hits = only_hits};
    if (w.url_bytes < MIN_URL_BYTES || w.url_bytes > MAX_URL_BYTES)
        errx(2, "URLs must have %d to %d bytes", MIN_URL_BYTES, MAX_URL_BYTES);
    return w;
}

int main(int argc, char **argv)
{
    if (argc == 3 && strcmp(argv[1], "echo") == 0)
        serve_echo(argv[2]);
    else if (argc == 6 && strcmp(argv[1], "ping") == 0)
        ping(argv[2], argv[3], number(argv[4]) / PINGS_PER_TURN, number(argv[5]));
    else if (argc == 7 && (strcmp(argv[1], "feed") == 0 || strcmp(argv[1], "hits") == 0))
        feed(argv[2], workload_of(argv + 3, strcmp(argv[1], "hits") == 0));
    else if (argc == 6 && strcmp(argv[1], "md5") == 0)
        hash(workload_of(argv + 2, false));
    else
        errx(2, "the top of socket_load.c gives the usage");
    return 0;
}
