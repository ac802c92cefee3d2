/* digestctl feed. */
#include <inttypes.h>

#include "digest/util/lines.h"
#include "peerd/ctl/ctl.h"
#include "peerd/ctl/link.h"

enum { BATCH_BYTES = 1 << 16 };

static bool is_event(slice verb, slice rest)
{
    uint64_t expires;
    if (slice_is(verb, "add-until"))
        return slice_to_uint(slice_word(&rest), 10, &expires) && rest.len > 0;
    if (slice_is(verb, "outcome")) {
        slice_word(&rest);
        return slice_is(rest, " hit") || slice_is(rest, " miss");
    }
    static const char *const with_url[] = {"get", "add", "del", "hit", "miss", "purge"};
    for (size_t i = 0; i < COUNT_OF(with_url); i++)
        if (slice_is(verb, with_url[i]))
            return rest.len > 0;
    return slice_is(verb, "resync-begin") || slice_is(verb, "resync-end");
}

/* A bad line loses nothing else: the rest is applied, and then the first such line is named. */
static bool send_all(peerd_link *link, lines *input, cd_error *err)
{
    cd_error fault = {CD_OK};
    uint64_t bad_lines = 0;
    for (slice line; lines_next(input, &line, err);) {
        slice rest = line;
        const slice verb = slice_word(&rest);
        size_t queued = 0;
        if (is_event(verb, rest)) {
            queued = link_queue(link, verb, slice_trim(rest));
        } else if (verb.at[0] != '#' && bad_lines++ == 0) {
            cd_error_set(&fault, CD_INVALID, "\"%.*s\" is not add URL, del URL or get URL",
                         SLICE_ARG(line));
            lines_blame(input, &fault);
        }
        if ((queued >= BATCH_BYTES || !lines_ready(input)) &&
            !link_exchange(link, 0, NULL, NULL, err))
            return false;
    }
    const cd_error read_error = err->code == CD_OK ? (cd_error){CD_OK} : *err;
    if (!link_sync(link, err))
        return false;
    if (read_error.code != CD_OK)
        return CD_FAIL(err, read_error.code, "%s; the lines before were applied", read_error.text);
    return bad_lines == 0 ||
           CD_FAIL(err, CD_INVALID, "%s; skipped %" PRIu64 " such line%s and applied the rest",
                   fault.text, bad_lines, bad_lines == 1 ? "" : "s");
}

bool ctl_feed(const invocation *call, cd_error *err)
{
    peerd_link *link = link_open(call->socket_path, err);
    lines *input = link ? lines_open(call->operand_count ? call->operands[0] : "-", err) : NULL;
    const bool ok = input && send_all(link, input, err);
    lines_close(input);
    link_close(link);
    return ok;
}
