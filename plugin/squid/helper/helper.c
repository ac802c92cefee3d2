/*
 * peerd-squid-helper: Squid's external ACL helper, which asks peerd where each miss should go,
 * and checks that a sibling's request is one.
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

#include "digest/util/program.h"
#include "digest/util/splitter.h"
#include "plugin/squid/helper/admissions.h"
#include "plugin/squid/helper/queries.h"
#include "plugin/squid/log/escape.h"
#include "plugin/squid/log/store_key.h"

enum { READ_BYTES = 1 << 16 };

typedef struct helper {
    helper_queries queries;
    helper_admissions admissions;
    splitter from_squid;
    cd_hasher *hasher; /* made when it is first needed */
    cd_buf target;
} helper;

static void write_whole(slice reply)
{
    for (size_t done = 0; done < reply.len;) {
        const ssize_t count = write(STDOUT_FILENO, reply.at + done, reply.len - done);
        if (count >= 0)
            done += (size_t)count;
        else if (errno == EAGAIN)
            poll(&(struct pollfd){.fd = STDOUT_FILENO, .events = POLLOUT}, 1, -1);
        else if (errno != EINTR)
            return; /* Squid has gone, and our input is about to end */
    }
}

/* One write for each reply: Squid misreads a reply that comes in pieces. */
static void answer(const void *context, uint64_t id, slice siblings, bool keep)
{
    const char *credential = siblings.len > 0 ? admissions_credential(context) : "";
    cd_buf reply = {0};
    cd_buf_printf(&reply, "%" PRIu64 " %s", id, siblings.len > 0 ? "OK" : "ERR");
    while (siblings.len > 0) {
        slice sibling = slice_until(&siblings, ',');
        const slice name = slice_until(&sibling, '=');
        cd_buf_printf(&reply, " peerd_=%.*s", SLICE_ARG(name));
    }
    if (*credential)
        cd_buf_printf(&reply, " peerd_proof_=%s", credential);
    cd_buf_puts(&reply, keep ? " peerd_keep_=1\n" : "\n");
    if (reply.failed)
        dprintf(STDOUT_FILENO, "%" PRIu64 " ERR\n", id);
    else
        write_whole(slice_of_bytes(reply.data, reply.len));
    cd_buf_free(&reply);
}

static void answer_admission(uint64_t id, bool is_admitted)
{
    char reply[64];
    const int len = snprintf(reply, sizeof reply, "%" PRIu64 " %s\n", id,
                             is_admitted ? "OK peerd_admitted_=1" : "ERR");
    write_whole((slice){reply, (size_t)len});
}

/* NULL if it cannot be made. */
static cd_hasher *hasher_of(helper *h)
{
    if (!h->hasher)
        h->hasher = cd_hasher_new(NULL);
    return h->hasher;
}

/* peerd is given the Store-ID itself if it would make the same key of it as Squid does. */
static slice target_of_store_id(helper *h, slice escaped)
{
    const slice store_id = squid_decode(escaped, &h->target);
    if (hasher_of(h) && squid_store_id_is_url(h->hasher, store_id))
        return store_id;
    const cd_key key = squid_key_of_store_id(store_id);
    cd_buf_clear(&h->target);
    cd_buf_puts(&h->target, "key:");
    for (size_t i = 0; i < CD_KEY_BYTES; i++)
        cd_buf_printf(&h->target, "%02x", key.bytes[i]);
    return (slice){(const char *)h->target.data, h->target.failed ? 0 : h->target.len};
}

static bool is_given(slice field)
{
    return field.len > 0 && !slice_is(field, "-");
}

/*
 * After a sibling has refused a range that does not start at 0, Squid 5 mishandles the origin's
 * response: it can garble a 200, and a 206 can crash it. Squid 6 does neither. It is known by its
 * result code, which Squid 5 sets only when it logs the request.
 */
static bool has_safe_fallback(slice range, slice result)
{
    if (!is_given(range) || slice_starts(result, "TCP_"))
        return true;
    return slice_starts(range, "bytes=0-") && !slice_has(range, ",");
}

static void ask_admission(helper *h, uint64_t id, slice url, slice client, slice proof)
{
    applicant asking = {.squid_id = id};
    if (!hasher_of(h) || !ip_parse(client, &asking.from)) {
        answer_admission(id, false);
        return;
    }
    url = squid_decode(url, &h->target);
    asking.key = cd_key_of_url(h->hasher, url.at, url.len);
    if (is_given(proof))
        snprintf(asking.proof, sizeof asking.proof, "%.*s", (int)proof.len, proof.at);
    admissions_ask(&h->admissions, &asking);
}

static void on_query(helper *h, slice line, bool whole)
{
    question asked;
    if (!slice_to_uint(slice_word(&line), 10, &asked.squid_id)) {
        dprintf(STDOUT_FILENO, "ERR\n"); /* configured without concurrency */
        return;
    }
    const slice url = slice_word(&line);
    const slice store_id = slice_word(&line);
    const slice result = slice_word(&line);
    const slice range = slice_word(&line);
    asked.may_wait = !is_given(range); /* Squid does not store a part, so no one can wait for it */
    asked.variant = squid_variant_hash(line);
    for (size_t i = 0; i < CD_VARIANT_HEADERS; i++)
        slice_word(&line);
    const slice client = slice_word(&line);
    const slice proof = slice_word(&line);
    if (slice_is(slice_word(&line), "admit")) {
        ask_admission(h, asked.squid_id, url, client, proof);
        return;
    }
    if (is_given(store_id))
        asked.target = target_of_store_id(h, store_id);
    else
        asked.target = squid_decode(url, &h->target);
    if (whole && asked.target.len > 0 && has_safe_fallback(range, result))
        queries_ask(&h->queries, &asked);
    else
        answer(&h->admissions, asked.squid_id, slice_of(""), false);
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

static void serve(helper *h)
{
    helper_queries *queries = &h->queries;
    for (bool input_open = true;;) {
        const int query_ms = queries_expire(queries);
        const int admission_ms = admissions_tick(&h->admissions);
        if (!input_open && query_ms < 0)
            return;
        const bool has_unsent = connection_unsent_bytes(&queries->peerd) > 0;
        struct pollfd fds[] = {
            {.fd = queries->peerd.fd, .events = has_unsent ? POLLIN | POLLOUT : POLLIN},
            {.fd = input_open ? STDIN_FILENO : -1, .events = POLLIN},
            {.fd = h->admissions.peerd.fd, .events = POLLIN},
        };
        poll(fds, COUNT_OF(fds),
             query_ms >= 0 && query_ms < admission_ms ? query_ms : admission_ms);
        if (fds[2].revents)
            admissions_receive(&h->admissions);
        if (fds[0].revents & ~POLLOUT)
            queries_receive(queries);
        if (fds[1].revents)
            input_open = read_queries(h);
        if (connection_send(&queries->peerd) == IO_FAILED)
            queries_disconnect(queries);
    }
}

int main(int argc, char **argv)
{
    if (argc == 2 && strcmp(argv[1], "--version") == 0)
        return program_version();
    if (argc == 2 && strcmp(argv[1], "--help") == 0) {
        puts("Usage: peerd-squid-helper SOCKET [" HELPER_PROOFS_FLAG "]\n"
             "Squid's lookup helper. `digestctl config squid` prints the lines that start it.");
        return program_finish();
    }
    static helper h;
    const char *socket_path = argc > 1 ? argv[1] : "(no socket was given)";
    const bool uses_proofs = argc > 2 && strcmp(argv[2], HELPER_PROOFS_FLAG) == 0;
    queries_init(&h.queries, socket_path, uses_proofs, answer, &h.admissions);
    admissions_init(&h.admissions, socket_path, uses_proofs, answer_admission);
    signal(SIGPIPE, SIG_IGN);
    serve(&h);
    queries_disconnect(&h.queries);
    admissions_free(&h.admissions);
    splitter_free(&h.from_squid);
    cd_buf_free(&h.target);
    cd_hasher_free(h.hasher);
    return 0;
}
