#include "digest/replay/log/diagnostics.h"

#include <inttypes.h>
#include <stdarg.h>

#include "digest/replay/log/reorder.h"
#include "digest/util/table.h"

/* Spreadsheets count days from 1900. These are the years 2009 and 2050. */
enum { FIRST_SERIAL_DAY = 40000, LAST_SERIAL_DAY = 55000, LONG_GAP_DAYS = 30, DAY_MS = 86400000 };

const skip_label skip_labels[SKIP_REASONS] = {
    [SKIP_MALFORMED] = {"malformed", "not in the format"},
    [SKIP_OTHER_RECORD] = {"other", "not about a request"},
    [SKIP_TUNNEL] = {"tunnel", "a tunnel (CONNECT)"},
    [SKIP_METHOD] = {"method", "not a GET"},
    [SKIP_ABORTED] = {"aborted", "aborted before any response"},
    [SKIP_STATUS] = {"status", "a status that is not cached"},
    [SKIP_WRITE] = {"write", "a write"},
};

static void note(occurrence *f, const char *file, uint64_t count)
{
    if (f->count == 0)
        f->first_file = file;
    f->count += count;
}

void diagnostics_add(diagnostics *r, const source *s, uint64_t start_ms)
{
    const char *file = s->name;
    const file_counters *counters = &s->counters;
    const file_traits *traits = &s->reader.traits;
    for (skip_reason i = 0; i < SKIP_REASONS; i++) {
        if (r->skips[i].count == 0)
            r->skips[i] = counters->skips[i];
        else
            r->skips[i].count += counters->skips[i].count;
    }
    note(&r->late, file, counters->late);
    if (!traits->format || !traits->format->is_log)
        return;
    note(&r->stripped_queries, file, counters->has_queries ? 0 : counters->bare_queries);
    note(&r->no_methods, file, traits->has_urls && !traits->has_methods);
    note(&r->no_statuses, file, traits->has_urls && !traits->has_statuses);
    note(&r->host_is_client, file, traits->host_is_client);
    note(&r->serial_dates, file,
         traits->has_times && start_ms / 1000 >= FIRST_SERIAL_DAY &&
             start_ms / 1000 < LAST_SERIAL_DAY);
}

__attribute__((format(printf, 2, 3))) static void warn(trace_summary *summary, const char *text,
                                                       ...)
{
    va_list args;
    va_start(args, text);
    if (summary->warning_count < MAX_TRACE_WARNINGS)
        vsnprintf(summary->warnings[summary->warning_count++], TRACE_WARNING_BYTES, text, args);
    va_end(args);
}

/* The end of a long path, so that the sentence fits. */
static const char *where(occurrence f)
{
    const size_t len = strlen(f.first_file);
    return f.first_file + (len > 120 ? len - 120 : 0);
}

void diagnostics_summarise(const diagnostics *r, trace_summary *summary)
{
    memcpy(summary->skips, r->skips, sizeof summary->skips);
    summary->warning_count = 0;
    if (r->stripped_queries.count)
        warn(summary,
             "Squid has stripped the query from URLs (%s of them, first in %s). That merges "
             "objects, so hits are overstated. Set \"strip_query_terms off\" in squid.conf.",
             label_count(r->stripped_queries.count).text, where(r->stripped_queries));
    if (r->late.count)
        warn(summary,
             "Some requests (%s, first in %s) are more than %s places out of time order, and were "
             "played late. Sort the log, or give its parts as separate files.",
             label_count(r->late.count).text, where(r->late), label_count(REORDER_REQUESTS).text);
    if (r->no_methods.count)
        warn(summary,
             "%s has no method field, so every line counts as a GET. If it has one, name it with "
             "--field method=NAME.",
             where(r->no_methods));
    if (r->no_statuses.count)
        warn(summary,
             "%s has no status field, so errors count as requests. If it has one, name it with "
             "--field status=NAME.",
             where(r->no_statuses));
    if (r->host_is_client.count)
        warn(summary,
             "In %s, \"host\" has addresses, and was taken for the client. If it is the site, give "
             "--field host=host.",
             where(r->host_is_client));
    if (r->serial_dates.count)
        warn(summary,
             "The times in %s were read as seconds, but may be a spreadsheet's days. If so, save "
             "them as dates.",
             where(r->serial_dates));
    if (r->longest_gap_ms / DAY_MS >= LONG_GAP_DAYS)
        warn(summary,
             "No request comes for %s days, and what is sent by the clock is charged for them. "
             "Look for a wrong date or a stray file, or give a --rate.",
             label_count(r->longest_gap_ms / DAY_MS).text);
}

bool diagnostics_fail(const diagnostics *r, const char *what, cd_error *err)
{
    cd_buf why = {0};
    uint64_t total = 0;
    for (skip_reason i = 0; i < SKIP_REASONS; i++) {
        const skipped_lines *skip = &r->skips[i];
        if (skip->count)
            cd_buf_printf(&why, "%s%s %s (first at line %" PRIu64 ")",
                          total ? ", " : "lines skipped: ", label_count(skip->count).text,
                          skip_labels[i].text, skip->first_line);
        total += skip->count;
    }
    if (total == 0)
        cd_buf_puts(&why, "it is empty, or has only a header");
    else if (total == r->skips[SKIP_MALFORMED].count + r->skips[SKIP_OTHER_RECORD].count)
        cd_buf_puts(&why,
                    ". Check its times and statuses, or see --format, --log-format and --field");
    else if (r->skips[SKIP_WRITE].count == 0)
        cd_buf_puts(
            &why, ". A request is a GET with status 200, 203, 206, 300, 301, 304, 308, 404 or 410");
    cd_error_set(err, CD_INVALID, "%s: no usable request; %s", what,
                 why.failed ? "" : (const char *)why.data);
    cd_buf_free(&why);
    return false;
}
