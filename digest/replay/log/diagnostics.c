#include "digest/replay/log/diagnostics.h"

#include <inttypes.h>
#include <stdarg.h>

#include "digest/replay/log/reading.h"
#include "digest/replay/log/reorder.h"
#include "digest/util/table.h"

/* Spreadsheets count days from 1900. These are the years 2009 and 2050. */
enum { FIRST_SERIAL_DAY = 40000, LAST_SERIAL_DAY = 55000, LONG_GAP_DAYS = 30, DAY_MS = 86400000 };

/* Fewer lines than this, or than one in this many, get no warning. */
enum { WARN_MIN_LINES = 3, WARN_ONE_IN = 20 };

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

static bool is_many(uint64_t count, uint64_t total)
{
    return count >= WARN_MIN_LINES && count > total / WARN_ONE_IN;
}

/* Whether `hash` differs from the first that was not 0, which `first` keeps. */
static bool is_another(uint64_t *first, uint64_t hash)
{
    if (*first == 0)
        *first = hash;
    return hash != 0 && hash != *first;
}

static void add_findings(diagnostics *r, const char *file, const survey_findings *found)
{
    if (r->hosts[found->host].count == 0)
        reading_copy_text(slice_of(found->host_field), r->host_fields[found->host],
                          FIELD_NAME_BYTES);
    note(&r->hosts[found->host], file, 1);
    note(&r->other_sole_hosts, file, is_another(&r->sole_host, found->sole_host));
    if (r->misfits.count == 0)
        r->first_misfit = *found;
    note(&r->misfits, file, found->misfit_role != ROLE_NONE);
}

static void add_counters(diagnostics *r, const char *file, const file_counters *counters)
{
    const url_counters *urls = &counters->urls;
    uint64_t total = counters->records;
    for (skip_reason i = 0; i < SKIP_REASONS; i++)
        total += counters->skips[i].count;
    const uint64_t malformed = counters->skips[SKIP_MALFORMED].count;
    const bool dropped_another = is_another(&r->dropped_host, urls->dropped_host);
    note(&r->many_malformed, file, is_many(malformed, total) ? malformed : 0);
    note(&r->stripped_queries, file, urls->has_queries ? 0 : urls->bare_queries);
    note(&r->unplaced_parts, file, counters->unplaced_parts);
    note(&r->repeated_ids, file, counters->repeated_ids);
    note(&r->merged_hosts, file, urls->dropped_several || dropped_another);
    note(&r->paths, file, urls->paths);
    r->records += counters->records;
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
    add_counters(r, file, counters);
    if (counters->records == 0)
        return;
    add_findings(r, file, &traits->findings);
    /* The advice is to name the field, which a fixed layout does not allow. */
    note(&r->no_methods, file,
         traits->has_urls && !traits->has_methods && !traits->format->layouts);
    note(&r->no_statuses, file, traits->has_urls && !traits->has_statuses);
    note(&r->no_times, file, traits->has_urls && !traits->has_times);
    note(&r->no_sizes, file, traits->has_urls && !traits->has_sizes);
    note(&r->zero_sizes, file, traits->has_sizes && counters->sized == 0);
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

static void warn_of_missing_fields(const diagnostics *r, trace_summary *summary)
{
    if (r->misfits.count) {
        char field[FIELD_NAME_BYTES];
        const char *name = role_name(r->first_misfit.misfit_role);
        reading_copy_text(slice_of(r->first_misfit.misfit_field), field, sizeof field);
        warn(summary,
             "In %s, the values of \"%s\" are not those of a request's %s, so it was not taken for "
             "that.",
             where(r->misfits), field, name);
    }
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
    if (r->no_times.count)
        warn(summary, "%s has no time field. If it has one, name it with --field time=NAME.",
             where(r->no_times));
    if (r->no_sizes.count)
        warn(summary,
             "%s has no size field, so bytes cannot be counted. If it has one, name it with "
             "--field size=NAME.",
             where(r->no_sizes));
    if (r->zero_sizes.count)
        warn(summary,
             "Every size in %s is zero. If another field has the size, name it with --field "
             "size=NAME, or give --log-format.",
             where(r->zero_sizes));
}

static void warn_of_hosts(const diagnostics *r, trace_summary *summary)
{
    static const char *const texts[] = {
        [HOST_IS_CLIENT] =
            "was taken for the client. If it is the site, name it with --field host=NAME",
        [HOST_IS_MACHINE] = "was taken for the machine that wrote or shipped the log, and ignored. "
                            "If it is the site, name it with --field host=NAME or --log-format",
        [HOST_IS_DOUBTFUL] =
            "was taken for the site, but the same paths with the same sizes come under several of "
            "its values. If it is the machine or the client, give --field host=-",
    };
    for (host_finding i = HOST_IS_CLIENT; i <= HOST_IS_DOUBTFUL; i++)
        if (r->hosts[i].count)
            warn(summary, "In %s, \"%s\" %s.", where(r->hosts[i]), r->host_fields[i], texts[i]);
    if (r->other_sole_hosts.count)
        warn(summary,
             "%s and another file each have one host, and were taken for different sites. If the "
             "host is the machine that wrote the log, give --field host=-.",
             where(r->other_sole_hosts));
    if (r->merged_hosts.count)
        warn(summary,
             "%s has whole URLs of several sites, and was read without their hosts, since HTTP/1.1 "
             "is logged with none. All sites count as one, so hits are overstated. Log the Host "
             "header.",
             where(r->merged_hosts));
    if (is_many(r->paths.count, r->records) && is_many(r->records - r->paths.count, r->records))
        warn(summary,
             "Some requests have a host and others (%s, first in %s) have none, so one object may "
             "count as two. Log the Host header on every line.",
             label_count(r->paths.count).text, where(r->paths));
}

void diagnostics_summarise(const diagnostics *r, trace_summary *summary)
{
    memcpy(summary->skips, r->skips, sizeof summary->skips);
    summary->warning_count = 0;
    if (r->many_malformed.count)
        warn(summary,
             "Many lines (%s, first in %s) are not in the format that was detected. If they are "
             "requests, give each format in a file of its own, or see --log-format.",
             label_count(r->many_malformed.count).text, where(r->many_malformed));
    warn_of_missing_fields(r, summary);
    warn_of_hosts(r, summary);
    if (r->unplaced_parts.count)
        warn(summary,
             "Some responses are partial (status 206: %s, first in %s), and the log has no range "
             "for them. All parts of a URL count as one object, so hits are overstated. Log the "
             "Range header.",
             label_count(r->unplaced_parts.count).text, where(r->unplaced_parts));
    if (r->repeated_ids.count)
        warn(summary,
             "Some rows (%s, first in %s) have the request id and the URL of an earlier row. Each "
             "counts as a request, so hits are overstated. Export one row for each request.",
             label_count(r->repeated_ids.count).text, where(r->repeated_ids));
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
    if (r->serial_dates.count)
        warn(summary,
             "The times in %s were read as seconds, but may be a spreadsheet's days. If so, save "
             "them as dates.",
             where(r->serial_dates));
    if (r->longest_gap_ms / DAY_MS >= LONG_GAP_DAYS)
        warn(summary,
             "No request comes for %s days, and what is sent by the clock is charged for them. "
             "Look for a wrong date or an unrelated file, or give a --rate.",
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
