/* Reads texts as log files, for the tests of the readers. */
#ifndef TESTS_UNIT_REPLAY_LOG_FIXTURE_H
#define TESTS_UNIT_REPLAY_LOG_FIXTURE_H

#include <criterion/criterion.h>
#include <sys/mman.h>
#include <unistd.h>

#include "digest/replay/log/reorder.h"
#include "digest/replay/log/trace.h"

enum { MAX_FILES = 3, MAX_REQUESTS = 3 * REORDER_REQUESTS };

static request requests[MAX_REQUESTS];
static trace_summary summary;

/* Reads these texts as files, in batches of an awkward size. */
static void read_texts(trace_settings settings, const char *const *texts)
{
    static char names[MAX_FILES][32];
    char *paths[MAX_FILES];
    size_t count = 0;
    for (; texts[count]; count++) {
        const int fd = memfd_create("log", 0);
        cr_assert(write(fd, texts[count], strlen(texts[count])) >= 0);
        snprintf(paths[count] = names[count], sizeof *names, "/proc/self/fd/%d", fd);
    }
    cd_error err;
    trace *t = trace_new(&settings, paths, count, &err);
    cr_assert(t, "%s", err.text);
    double progress = 0;
    for (size_t total = 0, got = 77; got == 77; total += got) {
        cr_assert(trace_read(t, requests + total, 77, &got, &err), "%s", err.text);
        cr_assert(trace_progress(t) >= progress);
        progress = trace_progress(t);
    }
    cr_assert(progress == 1);
    summary = *trace_summarise(t);
    trace_free(t);
}

#define READ_WITH(settings, ...) read_texts(settings, (const char *const[]){__VA_ARGS__, NULL})
#define READ(...) READ_WITH((trace_settings){0}, __VA_ARGS__)

static bool same_key(size_t a, size_t b)
{
    return cd_key_equal(&requests[a].key, &requests[b].key);
}

static bool warns(const char *text)
{
    for (size_t i = 0; i < summary.warning_count; i++)
        if (strstr(summary.warnings[i], text))
            return true;
    return false;
}

#endif
