#include "digest/util/lines.h"

#include <errno.h>
#include <iconv.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>

#include "digest/core/assert.h"
#include "digest/util/input.h"

enum { CHUNK_BYTES = 1 << 16, SNIFF_BYTES = 512, MARK_BYTES = 4 };

struct lines {
    input *in;
    char name[PATH_MAX];
    uint64_t number;
    bool at_end;
    bool keeps_tabs;
    bool is_utf16;
    iconv_t from_utf16;
    char terminator;
    lines_rewriter *rewrite;
    void *rewrite_context;
    size_t start; /* of what is unread in `text` */
    size_t end;
    size_t wide_len;
    char wide[CHUNK_BYTES + MARK_BYTES]; /* UTF-16 that has yet to be converted */
    char text[MAX_LINE_BYTES + 2 * CHUNK_BYTES];
};

static bool convert(lines *reader, cd_error *err)
{
    char *from = reader->wide;
    char *to = reader->text + reader->end;
    size_t room = sizeof reader->text - reader->end;
    const size_t converted = iconv(reader->from_utf16, &from, &reader->wide_len, &to, &room);
    if (converted == (size_t)-1 && (errno == EILSEQ || reader->at_end))
        return CD_FAIL(err, CD_CORRUPT, "its UTF-16 is damaged or cut short after line %" PRIu64,
                       reader->number);
    memmove(reader->wide, from, reader->wide_len);
    reader->end = (size_t)(to - reader->text);
    return true;
}

static bool fill(lines *reader, cd_error *err)
{
    CD_ASSERT(reader->start <= reader->end && reader->end - reader->start <= MAX_LINE_BYTES);
    reader->end -= reader->start;
    memmove(reader->text, reader->text + reader->start, reader->end);
    reader->start = 0;

    char *to = reader->is_utf16 ? reader->wide + reader->wide_len : reader->text + reader->end;
    size_t got;
    if (!input_read(reader->in, (uint8_t *)to, CHUNK_BYTES, &got, err))
        return false;
    reader->at_end = got == 0;
    const size_t old_end = reader->end;
    *(reader->is_utf16 ? &reader->wide_len : &reader->end) += got;
    if (reader->is_utf16 && !convert(reader, err))
        return false;
    if (reader->rewrite)
        reader->rewrite(reader->rewrite_context, reader->text + old_end, reader->end - old_end);
    return true;
}

/* By the byte-order mark, or by the zeros that ASCII characters have in UTF-16. */
static const char *utf16_name(const char *text, size_t len)
{
    const slice start = {text, len};
    if (len < MARK_BYTES)
        return slice_is(start, "\xff\xfe") ? "UTF-16LE" : NULL;
    if (slice_starts(start, "\xff\xfe") || (text[0] && !text[1] && text[2] && !text[3]))
        return "UTF-16LE";
    if (slice_starts(start, "\xfe\xff") || (!text[0] && text[1] && !text[2] && text[3]))
        return "UTF-16BE";
    return NULL;
}

/* Truncating a log that is being written leaves NULs at its start, so those do not count. */
static bool looks_binary(const lines *reader)
{
    size_t i = 0;
    while (i < reader->end && reader->text[i] == '\0')
        i++;
    size_t controls = 0;
    size_t seen = 0;
    for (; i < reader->end && seen < SNIFF_BYTES; i++, seen++)
        controls += (unsigned char)reader->text[i] < '\t';
    return controls > 1 && controls > seen / 64;
}

static bool refuse_binary(slice start, cd_error *err)
{
    static const struct {
        size_t offset;
        const char *magic;
        const char *what;
    } known[] = {
        {257, "ustar", "a tar archive; unpack it first"},
        {0, "PK\x03\x04", "a zip archive or a spreadsheet; unpack it, or save it as CSV"},
        {0, "\x1f\x8b", "gzip inside another compression; decompress it once first"},
        {0, "\x04\x22\x4d\x18", "LZ4; pipe it through lz4 -dc"},
        {0, "PAR1", "Parquet; export it as CSV"},
        {0, "LPKSHHRH", "a systemd journal; pipe it from journalctl --file"},
        {0, "\xce\xfa\xce\x0a", "a Traffic Server log; convert it with traffic_logcat"},
        {0, "VSL", "a Varnish log; convert it with varnishncsa -r"},
    };
    for (size_t i = 0; i < sizeof known / sizeof *known; i++)
        if (start.len > known[i].offset &&
            slice_starts(slice_from(start, known[i].offset), known[i].magic))
            return CD_FAIL(err, CD_UNSUPPORTED, "it is a binary file, not text: %s", known[i].what);
    return CD_FAIL(err, CD_UNSUPPORTED, "it is a binary file, not text");
}

/* A spreadsheet that does so still writes a line feed inside a quoted cell. */
static bool ends_lines_with_cr(slice start)
{
    bool has_cr = false;
    bool in_quotes = false;
    for (size_t i = 0; i < start.len; i++) {
        if (start.at[i] == '\n' && !(in_quotes && has_cr))
            return false;
        in_quotes ^= start.at[i] == '"';
        has_cr |= start.at[i] == '\r' && i + 1 < start.len && start.at[i + 1] != '\n';
    }
    return has_cr;
}

static bool detect_encoding(lines *reader, cd_error *err)
{
    while (reader->end < MARK_BYTES && !reader->at_end && !memchr(reader->text, '\n', reader->end))
        if (!fill(reader, err))
            return false;
    const char *encoding = utf16_name(reader->text, reader->end);
    if (encoding) {
        reader->from_utf16 = iconv_open("UTF-8", encoding);
        if ((intptr_t)reader->from_utf16 == -1)
            return CD_FAIL(err, CD_UNSUPPORTED, "it is UTF-16, which iconv cannot convert here");
        reader->is_utf16 = true;
        reader->wide_len = reader->end;
        memcpy(reader->wide, reader->text, reader->wide_len);
        reader->end = 0;
        if (!convert(reader, err))
            return false;
    }
    if (looks_binary(reader))
        return refuse_binary((slice){reader->text, reader->end}, err);
    reader->terminator = ends_lines_with_cr((slice){reader->text, reader->end}) ? '\r' : '\n';
    return true;
}

const char *lines_name_of(const char *path)
{
    return strcmp(path, "-") == 0 ? "standard input" : path;
}

lines *lines_open(const char *path, cd_error *err)
{
    const char *name = lines_name_of(path);
    lines *reader = calloc(1, sizeof *reader);
    if (!reader) {
        cd_error_set(err, CD_NO_MEMORY, "%s: out of memory", name);
        return NULL;
    }
    snprintf(reader->name, sizeof reader->name, "%s", name);
    reader->in = input_open(path, err);
    if (reader->in && detect_encoding(reader, err))
        return reader;
    cd_error_prefix(err, "%s", name);
    lines_close(reader);
    return NULL;
}

void lines_close(lines *reader)
{
    if (!reader)
        return;
    if (reader->is_utf16)
        iconv_close(reader->from_utf16);
    input_close(reader->in);
    free(reader);
}

/* Files joined with cat have byte-order marks in the middle, and DOS tools end with ^Z. */
static slice clean(slice line, bool keep_tabs)
{
    while (line.len > 0 && (line.at[0] == '\0' || line.at[0] == '\x1a'))
        line = slice_from(line, 1);
    while (slice_starts(line, "\xef\xbb\xbf"))
        line = slice_from(line, 3);
    const slice trimmed = slice_trim(line);
    if (keep_tabs && trimmed.len > 0 && line.at[0] == '\t')
        return (slice){line.at, (size_t)(trimmed.at - line.at) + trimmed.len};
    return trimmed;
}

/* Not inlined, so that the fast path in lines_next() has no registers to save. */
__attribute__((noinline)) static bool next_slow_path(lines *reader, slice *line, cd_error *err)
{
    for (;;) {
        while (reader->start < reader->end && reader->text[reader->start] == '\0')
            reader->start++;
        const char *start = reader->text + reader->start;
        const size_t unread = reader->end - reader->start;
        const char *stop = memchr(start, reader->terminator, unread);
        const size_t len = stop ? (size_t)(stop - start) : unread;
        if (len > MAX_LINE_BYTES) {
            reader->number++;
            cd_error_set(err, CD_TOO_LARGE, "the line is longer than the limit of %d KiB",
                         MAX_LINE_BYTES >> 10);
            return lines_blame(reader, err);
        }
        if (stop || (reader->at_end && len > 0)) {
            reader->start += len + (stop != NULL);
            reader->number++;
            *line = clean((slice){start, len}, reader->keeps_tabs);
            if (line->len > 0)
                return true;
        } else if (reader->at_end) {
            err->code = CD_OK;
            return false;
        } else if (!fill(reader, err)) {
            cd_error_prefix(err, "%s", reader->name);
            return false;
        }
    }
}

bool lines_next(lines *reader, slice *line, cd_error *err)
{
    const char *start = reader->text + reader->start;
    const char *stop = memchr(start, reader->terminator, reader->end - reader->start);
    /* Nearly every line is whole, and starts and ends with a printing character of ASCII. */
    if (!stop || (signed char)start[0] <= ' ' || (signed char)stop[-1] <= ' ' ||
        stop - start > MAX_LINE_BYTES)
        return next_slow_path(reader, line, err);
    *line = (slice){start, (size_t)(stop - start)};
    reader->start += line->len + 1;
    reader->number++;
    return true;
}

void lines_keep_tabs(lines *reader)
{
    reader->keeps_tabs = true;
}

bool lines_peek(lines *reader, slice *start, cd_error *err)
{
    while (reader->end < SNIFF_BYTES && !reader->at_end) {
        if (!fill(reader, err)) {
            cd_error_prefix(err, "%s", reader->name);
            return false;
        }
    }
    *start = (slice){reader->text, reader->end};
    if (slice_starts(*start, "\xef\xbb\xbf"))
        *start = slice_from(*start, 3);
    return true;
}

void lines_rewrite(lines *reader, lines_rewriter *rewrite, void *context)
{
    reader->terminator = '\n';
    reader->rewrite = rewrite;
    reader->rewrite_context = context;
    rewrite(context, reader->text, reader->end);
}

bool lines_ready(const lines *reader)
{
    size_t i = reader->start;
    while (i < reader->end && (unsigned char)reader->text[i] <= ' ')
        i++;
    return reader->at_end || memchr(reader->text + i, reader->terminator, reader->end - i);
}

const char *lines_name(const lines *reader)
{
    return reader->name;
}

uint64_t lines_number(const lines *reader)
{
    return reader->number;
}

bool lines_blame(const lines *reader, cd_error *err)
{
    cd_error_prefix(err, "%s:%" PRIu64, reader->name, reader->number);
    return false;
}

double lines_progress(const lines *reader)
{
    return input_progress(reader->in);
}
