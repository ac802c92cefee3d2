/* Reads a trace and does nothing else, to time the readers. Takes digest-replay's log options. */
#include <inttypes.h>

#include "digest/replay/log/trace.h"

static bool read_all(trace *t, cd_error *err)
{
    static request batch[4096];
    for (size_t got = COUNT_OF(batch); got == COUNT_OF(batch);)
        if (!trace_read(t, batch, COUNT_OF(batch), &got, err))
            return false;
    printf("%" PRIu64 " %s\n", trace_summarise(t)->requests, trace_summarise(t)->format_name);
    return true;
}

int main(int argc, char **argv)
{
    cd_error err;
    trace_settings settings = {0};
    const option_group groups[] = {{"Logs", trace_options, &settings}, {0}};
    int first;
    trace *t = NULL;
    const bool ok = options_parse(groups, argc, argv, &first, &err) &&
                    (t = trace_new(&settings, argv + first, (size_t)(argc - first), &err)) &&
                    read_all(t, &err);
    if (!ok)
        fprintf(stderr, "%s\n", err.text);
    trace_free(t);
    options_release(groups);
    return !ok;
}
