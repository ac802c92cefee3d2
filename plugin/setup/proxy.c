#include "plugin/setup/proxy.h"

#include <ctype.h>

bool proxy_plan_file(const proxy_plan *plan, config_writer *write, const char *path, cd_error *err)
{
    cd_buf text = {0};
    const file_change *change = NULL;
    if (write(plan->where, plan->settings, &text, err))
        change = changes_generate(plan->changes, path, &text, err);
    cd_buf_free(&text);
    if (!change)
        return false;
    const slice old = buf_text(&change->before.text);
    if (old.len > 0 && !slice_starts(old, GENERATED_START))
        return CD_FAIL(err, CD_INVALID, "%s:1: setup needs this name for its own file; rename it",
                       path);
    return true;
}

bool check_path_fits(const char *path, const char *refused, const char *format, cd_error *err)
{
    for (const char *c = path; *c; c++)
        if (iscntrl((unsigned char)*c) || strchr(refused, *c))
            return CD_FAIL(err, CD_INVALID, "%s cannot hold the path \"%s\", because of its '%c'",
                           format, path, *c);
    return true;
}
