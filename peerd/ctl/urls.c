/* URLs from the command line or from standard input. */
#include "digest/util/lines.h"
#include "peerd/ctl/ctl.h"

static bool each_line(url_visitor *visit, void *context, cd_error *err)
{
    lines *input = lines_open("-", err);
    if (!input)
        return false;
    bool ok = true;
    for (slice url; ok && lines_next(input, &url, err);)
        ok = visit(context, url, lines_ready(input), err);
    lines_close(input);
    return ok && err->code == CD_OK;
}

bool ctl_each_url(char *const *operands, size_t count, url_visitor *visit, void *context,
                  cd_error *err)
{
    for (size_t i = 0; i < count; i++) {
        const slice url = slice_trim(slice_of(operands[i]));
        if (url.len == 0 || slice_has(url, "\n"))
            return CD_FAIL(err, CD_INVALID, "\"%s\" is no URL: it is empty or has a line break",
                           operands[i]);
        if (!(slice_is(url, "-") ? each_line(visit, context, err) : visit(context, url, true, err)))
            return false;
    }
    return true;
}
