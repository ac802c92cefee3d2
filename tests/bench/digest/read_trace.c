/* Reads a trace and does nothing else, to time the readers. Takes digest-replay's log options. */
#include <inttypes.h>
#include <stdlib.h>

#include "digest/core/slice.h"
#include "digest/replay/log/trace.h"

/* Not getrusage(), whose peak includes that of the process that started this one. */
static uint64_t peak_memory_kib(void)
{
    char line[128];
    uint64_t kib = 0;
    FILE *status = fopen("/proc/self/status", "r");
    while (status && fgets(line, sizeof line, status))
        if (slice_starts(slice_of(line), "VmHWM:"))
            kib = strtoull(line + strlen("VmHWM:"), NULL, 10);
    if (status)
        fclose(status);
    return kib;
}

static bool read_all(trace *t, cd_error *err)
{
    static request batch[4096];
    for (size_t got = COUNT_OF(batch); got == COUNT_OF(batch);)
        if (!trace_read(t, batch, COUNT_OF(batch), &got, err))
            return false;
    printf("%" PRIu64 " %s %" PRIu64 "\n", trace_summarise(t)->requests,
           trace_summarise(t)->format_name, peak_memory_kib());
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
