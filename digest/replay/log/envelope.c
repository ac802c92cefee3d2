#include "digest/replay/log/envelope.h"

#include "digest/replay/log/fields/json_scan.h"
#include "digest/replay/log/fields/timestamp.h"
#include "digest/util/options.h"

/* Each of these takes its prefix off `rest`, and may leave `rest` anywhere if it finds none. */

static bool is_iso_time(slice word)
{
    return word.len >= 19 && word.at[4] == '-' && word.at[10] == 'T' && word.at[13] == ':' &&
           (is_digit(word.at[word.len - 1]) || word.at[word.len - 1] == 'Z');
}

static bool ends_tag(slice word)
{
    return word.len > 1 && word.at[word.len - 1] == ':' && word.at[word.len - 2] != ':' &&
           word.at[0] != '#' && !slice_has(word, "\"");
}

/* "host program[7]:", where the host may be missing, or followed by BusyBox's "daemon.info". */
static bool take_tag(slice *rest)
{
    for (int i = 0; i < 3; i++)
        if (ends_tag(slice_word(rest)))
            return true;
    return false;
}

/* RFC 5424, after the priority: "1 time host program process id [data]". */
static bool take_syslog_header(slice *rest)
{
    for (int i = 0; i < 6; i++)
        slice_word(rest);
    *rest = slice_trim(*rest);
    if (!slice_starts(*rest, "["))
        return slice_is(slice_word(rest), "-");
    const char *end = memmem(rest->at, rest->len, "] ", 2);
    if (end)
        *rest = slice_from(*rest, (size_t)(end + 1 - rest->at));
    return end != NULL;
}

/* "<134>Feb 25 16:19:49 host program[7]:", with an ISO time or with no priority just as well. */
static bool take_syslog(slice *rest)
{
    const bool has_priority = rest->len > 2 && rest->at[0] == '<' && is_digit(rest->at[1]);
    if (has_priority)
        slice_until(rest, '>');
    if (has_priority && slice_starts(*rest, "1 "))
        return take_syslog_header(rest);
    const slice bare = *rest;
    const slice first = slice_word(rest);
    if (first.len == 3 && timestamp_month(first)) {
        slice_word(rest);
        if (!slice_has(slice_word(rest), ":"))
            return false;
        return take_tag(rest);
    }
    if (is_iso_time(first))
        return take_tag(rest);
    *rest = bare;
    return has_priority;
}

/* The time of `docker logs -t`, or the "time stdout F" of Kubernetes' files. */
static bool take_container_time(slice *rest)
{
    if (!is_iso_time(slice_word(rest)) || !slice_starts(*rest, " "))
        return false;
    if (slice_starts(*rest, " stdout ") || slice_starts(*rest, " stderr ")) {
        slice_word(rest);
        slice_word(rest);
    }
    return true;
}

static void skip_colour(slice *rest)
{
    while (slice_starts(*rest, "\x1b["))
        slice_until(rest, 'm');
}

/* Compose's "web-1  |", which may be in colour, or kubectl's "[pod/web/nginx]". */
static bool take_container_name(slice *rest)
{
    skip_colour(rest);
    const slice name = slice_word(rest);
    if (slice_starts(name, "[pod/"))
        return true;
    *rest = slice_trim(*rest);
    if (name.len == 0 || !is_letter(name.at[0]) || !slice_starts(*rest, "|"))
        return false;
    *rest = slice_trim(slice_from(*rest, 1));
    skip_colour(rest);
    return true;
}

/* Docker's {"log": "..."}, and the like from the journal and from log shippers. */
static bool strip_json_envelope(slice *line, char *scratch)
{
    if (!slice_starts(*line, "{"))
        return false;
    json_scan scan = {.rest = slice_from(*line, 1)};
    while (json_scan_next(&scan)) {
        if (scan.depth == 0 && !scan.is_list &&
            (slice_is(scan.names[0], "log") || slice_is_anycase(scan.names[0], "message"))) {
            *line = json_unescape(scan.value, scratch);
            line->len -= line->len > 0 && line->at[line->len - 1] == '\n';
            return true;
        }
    }
    return false;
}

static bool remove_one(slice *line, char *scratch)
{
    static bool (*const prefixes[])(slice *) = {take_syslog, take_container_time,
                                                take_container_name};
    for (size_t i = 0; i < COUNT_OF(prefixes); i++) {
        slice rest = *line;
        if (prefixes[i](&rest)) {
            *line = rest;
            return true;
        }
    }
    return strip_json_envelope(line, scratch);
}

unsigned envelope_strip(slice *line, unsigned most, char *scratch)
{
    unsigned removed = 0;
    for (; removed < most && remove_one(line, scratch); removed++) {
        *line = slice_trim(*line);
        if (slice_starts(*line, "\xef\xbb\xbf")) /* RFC 5424 marks UTF-8 so */
            *line = slice_from(*line, 3);
    }
    return removed;
}
