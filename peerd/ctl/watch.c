/* digestctl watch: a line for each interval, in the manner of vmstat. */
#include <math.h>
#include <time.h>

#include "digest/util/clock.h"
#include "digest/util/table.h"
#include "peerd/ctl/ctl.h"
#include "peerd/ctl/link.h"

enum { LINES_PER_HEADING = 20 };

static double sum_over_siblings(const json_t *status, const char *key)
{
    double total = 0;
    size_t i;
    const json_t *sibling;
    json_array_foreach (json_object_get(status, "siblings"), i, sibling)
        total += number_at(sibling, key);
    return total;
}

/* A counter that has fallen belongs to a daemon that has restarted. */
static double growth(double before, double now)
{
    return now >= before ? now - before : now;
}

static void print_line(const json_t *before, const json_t *now)
{
#define GROWTH(key) growth(number_at(before, key), number_at(now, key))
#define SIBLINGS(key) growth(sum_over_siblings(before, key), sum_over_siblings(now, key))
    const double seconds = fmax(GROWTH("uptime_seconds"), 0.001);
    const double requests = fmax(GROWTH("requests"), 1);
    char clock[16];
    struct tm local;
    strftime(clock, sizeof clock, "%H:%M:%S", localtime_r(&(time_t){clock_unix_s()}, &local));
    printf("%s %11s %8.0f %6.2f %6.2f %8.2f %9s %8.0f %4.0f %3.0f/%-3zu %8.0f %7.0f %7.0f\n", clock,
           label_count((uint64_t)number_at(now, "objects")).text, GROWTH("requests") / seconds,
           100 * GROWTH("false_positives") / requests, 100 * GROWTH("false_negatives") / requests,
           (GROWTH("sent_bytes") - GROWTH("idle_bytes")) / requests,
           label_bytes(number_at(now, "size_bits") / 8).text, number_at(now, "interval"),
           number_at(now, "mode"), sum_over_siblings(now, "up"),
           json_array_size(json_object_get(now, "siblings")), GROWTH("lookups") / seconds,
           SIBLINGS("hits") / seconds, SIBLINGS("false_hits") / seconds);
}

bool ctl_watch(const invocation *call, cd_error *err)
{
    const double whole_s = floor(call->interval_s);
    const struct timespec pause = {(time_t)whole_s, (long)(1e9 * (call->interval_s - whole_s))};
    json_t *before = link_query(call->socket_path, "status", "", err);
    for (uint64_t line = 0; before && (call->count == 0 || line < call->count); line++) {
        if (!call->json && line % LINES_PER_HEADING == 0)
            puts("time         objects    req/s    FP%    FN%    B/req    digest interval mode"
                 "    up   lookup/s   hit/s false/s");
        if (fflush(stdout) != 0)
            break;
        nanosleep(&pause, NULL);
        json_t *now = link_query(call->socket_path, "status", "", err);
        if (now && call->json) {
            json_dumpf(now, stdout, JSON_COMPACT | JSON_REAL_PRECISION(12));
            putchar('\n');
        } else if (now) {
            print_line(before, now);
        }
        json_decref(before);
        before = now;
    }
    json_decref(before);
    return before != NULL;
}
