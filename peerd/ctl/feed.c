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
    if (slice_is(verb, "served")) {
        const slice size = slice_word(&rest);
        uint64_t bytes;
        return (slice_is(size, "-") || slice_to_uint(size, 10, &bytes)) && rest.len > 0;
    }
    if (slice_is(verb, "outcome")) {
        slice_word(&rest);
        return slice_is(rest, " hit") || slice_is(rest, " miss");
    }
    static const char *const with_url[] = {
        "get", "add", "del", "hit", "miss", "purge", "error-prevented"};
    for (size_t i = 0; i < COUNT_OF(with_url); i++)
        if (slice_is(verb, with_url[i]))
            return rest.len > 0;
    return slice_is(verb, "resync-begin") || slice_is(verb, "resync-end");
}

/* Bad lines are skipped. The rest are applied, and then the first bad one is reported. */
static bool send_all(peerd_connection *link, lines *input, cd_error *err)
{
    cd_error fault = {CD_OK};
    uint64_t bad_lines = 0;
    for (slice line; lines_next(input, &line, err);) {
        slice rest = line;
        const slice verb = slice_word(&rest);
        if (is_event(verb, rest)) {
            char command[sizeof "error-prevented"];
            snprintf(command, sizeof command, "%.*s", SLICE_ARG(verb));
            if (!link_queue(link, command, slice_trim(rest), err))
                return false;
        } else if (verb.at[0] != '#') {
            bad_lines++;
        }
        if (bad_lines > 0 && fault.code == CD_OK) {
            cd_error_set(&fault, CD_INVALID, "\"%.*s\" is not add URL, del URL or get URL",
                         SLICE_ARG(line));
            lines_blame(input, &fault);
        }
        if (connection_unsent_bytes(link) < BATCH_BYTES && lines_ready(input))
            continue;
        if (!link_exchange(link, 0, NULL, NULL, err))
            return false;
    }
    const cd_error read_error = err->code == CD_OK ? (cd_error){CD_OK} : *err;
    if (!link_sync(link, err))
        return false;
    if (read_error.code != CD_OK)
        return CD_FAIL(err, read_error.code, "%s; the lines before were applied", read_error.text);
    if (bad_lines == 0)
        return true;
    return CD_FAIL(err, CD_INVALID, "%s; skipped %" PRIu64 " such line%s and applied the rest",
                   fault.text, bad_lines, bad_lines == 1 ? "" : "s");
}

bool ctl_feed(const invocation *call, cd_error *err)
{
    peerd_connection link;
    if (!link_open(&link, call->socket_path, err))
        return false;
    lines *input = lines_open(call->operand_count ? call->operands[0] : "-", err);
    bool ok = false;
    if (input)
        ok = send_all(&link, input, err);
    lines_close(input);
    connection_reset(&link);
    return ok;
}
