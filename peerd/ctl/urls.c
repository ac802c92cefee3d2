/* URLs from the command line or from standard input. */
#include "digest/util/lines.h"
#include "peerd/ctl/ctl.h"

static bool each_line(url_visitor *visit, void *context, cd_error *err)
{
    lines *input = lines_open("-", err);
    if (!input)
        return false;
    for (slice url; lines_next(input, &url, err);)
        if (!visit(context, url, lines_ready(input), err))
            break;
    lines_close(input);
    return err->code == CD_OK;
}

bool ctl_each_url(char *const *operands, size_t count, url_visitor *visit, void *context,
                  cd_error *err)
{
    for (size_t i = 0; i < count; i++) {
        const slice url = slice_trim(slice_of(operands[i]));
        if (url.len == 0 || slice_has(url, "\n"))
            return CD_FAIL(err, CD_INVALID, "\"%s\" is no URL: it is empty or has a line break",
                           operands[i]);
        bool ok;
        if (slice_is(url, "-"))
            ok = each_line(visit, context, err);
        else
            ok = visit(context, url, true, err);
        if (!ok)
            return false;
    }
    return true;
}
