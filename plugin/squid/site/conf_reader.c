#include "plugin/squid/site/conf_reader.h"

#include <errno.h>
#include <glob.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "cabdigest/buf.h"
#include "digest/util/lines.h"

enum { MAX_INCLUDE_DEPTH = 16, MAX_IF_DEPTH = 64, MAX_FILES = 4096 };

typedef struct walk {
    squid_conf_visitor *visit;
    void *context;
    text_list *sources;
    slice folder; /* of the first file, with its slash */
    unsigned depth;
    unsigned file_count;
} walk;

typedef struct open_if {
    bool is_true;
    uint64_t line;
} open_if;

typedef struct conf_file {
    squid_directive directive;
    cd_buf text; /* of the directive so far */
    open_if ifs[MAX_IF_DEPTH];
    size_t if_count;
} conf_file;

/* Skips to the next argument, or to the end if a comment is next. */
static slice next_argument(slice arguments)
{
    const slice rest = slice_trim(arguments);
    return slice_starts(rest, "#") ? slice_from(rest, rest.len) : rest;
}

slice squid_conf_word(slice *arguments)
{
    *arguments = next_argument(*arguments);
    if (!slice_starts(*arguments, "\"") && !slice_starts(*arguments, "'"))
        return slice_word(arguments);
    const char quote = arguments->at[0];
    *arguments = slice_from(*arguments, 1);
    return slice_until(arguments, quote);
}

slice squid_conf_regex(slice *arguments)
{
    const slice rest = next_argument(*arguments);
    size_t end = 0;
    while (end < rest.len && !is_blank(rest.at[end]))
        end += rest.at[end] == '\\' && end + 1 < rest.len ? 2 : 1;
    *arguments = slice_from(rest, end);
    return (slice){rest.at, end};
}

bool squid_conf_seconds(slice *arguments, double *seconds, cd_error *err)
{
    static const struct {
        const char *name;
        double seconds;
    } units[] = {{"millisecond", 0.001}, {"second", 1},      {"minute", 60},
                 {"hour", 3600},         {"day", 86400},     {"week", 604800},
                 {"fortnight", 1209600}, {"month", 2592000}, {"year", 31557600},
                 {"decade", 315576000}};
    const slice number = squid_conf_word(arguments);
    slice unit = squid_conf_word(arguments);
    char text[32];
    char *end;
    snprintf(text, sizeof text, "%.*s", SLICE_ARG(number));
    const double value = strtod(text, &end);
    if (end == text || *end || !(value >= 0 && value <= INT32_MAX))
        return CD_FAIL(err, CD_INVALID, "\"%.*s\" is not a length of time", SLICE_ARG(number));
    *seconds = 0;
    if (value == 0)
        return true;
    if (unit.len > 0 && (unit.at[unit.len - 1] | 0x20) == 's')
        unit.len--;
    for (size_t i = 0; i < COUNT_OF(units); i++) {
        if (slice_is_anycase(unit, units[i].name)) {
            *seconds = value * units[i].seconds;
            return true;
        }
    }
    return CD_FAIL(err, CD_INVALID, "%s needs a unit of time, such as seconds", text);
}

static void append_expanded(cd_buf *out, slice text)
{
    static const char *const macros[][2] = {
        {"${process_number}", "1"}, {"${process_name}", "squid-1"}, {"${service_name}", "squid"}};
    while (text.len > 0) {
        size_t i = 0;
        while (i < COUNT_OF(macros) && !slice_starts(text, macros[i][0]))
            i++;
        const bool is_macro = i < COUNT_OF(macros);
        const slice piece = is_macro ? slice_of(macros[i][1]) : (slice){text.at, 1};
        cd_buf_put(out, piece.at, piece.len);
        text = slice_from(text, is_macro ? strlen(macros[i][0]) : 1);
    }
}

static bool evaluate(slice condition, bool *is_true, cd_error *err)
{
    *is_true = slice_is(condition, "true");
    if (*is_true || slice_is(condition, "false"))
        return true;
    slice right = condition;
    const slice left = slice_until(&right, '=');
    uint64_t a;
    uint64_t b;
    const bool has_left = slice_to_uint(slice_trim(left), 10, &a);
    const bool has_right = slice_to_uint(slice_trim(right), 10, &b);
    if (!has_left || !has_right)
        return CD_FAIL(err, CD_INVALID, "the condition \"%.*s\" is not true, false or N = N",
                       SLICE_ARG(condition));
    *is_true = a == b;
    return true;
}

static bool apply_conditional(conf_file *file, cd_error *err)
{
    const squid_directive *d = &file->directive;
    if (slice_is(d->name, "if")) {
        if (file->if_count == MAX_IF_DEPTH)
            return CD_FAIL(err, CD_TOO_LARGE, "`if` is nested over %d deep", MAX_IF_DEPTH);
        open_if *opened = &file->ifs[file->if_count++];
        opened->line = d->first_line;
        return evaluate(d->arguments, &opened->is_true, err);
    }
    if (file->if_count == 0)
        return CD_FAIL(err, CD_INVALID, "`%.*s` has no `if`", SLICE_ARG(d->name));
    if (slice_is(d->name, "else"))
        file->ifs[file->if_count - 1].is_true ^= true;
    else
        file->if_count--;
    return true;
}

static bool blame(const char *path, uint64_t line, cd_error *err)
{
    cd_error_prefix(err, "%s:%ju", path, (uintmax_t)line);
    return false;
}

static bool note_source(walk *w, slice path, cd_error *err)
{
    if (!w->sources)
        return true;
    if (!text_list_add(w->sources, path.at, path.len))
        return CD_FAIL_MEMORY(err);
    return true;
}

/* With its slash. It is empty if the path has none. */
static slice folder_of(const char *path)
{
    const char *slash = strrchr(path, '/');
    return (slice){path, slash ? (size_t)(slash + 1 - path) : 0};
}

/* Includes recurse, to a depth of MAX_INCLUDE_DEPTH. NOLINTBEGIN(misc-no-recursion) */

static bool read_file(walk *w, const char *path, cd_error *err);

static bool include_matches(walk *w, slice word, cd_error *err)
{
    char pattern[PATH_MAX];
    const int folder_len = slice_starts(word, "/") ? 0 : (int)w->folder.len;
    snprintf(pattern, sizeof pattern, "%.*s%.*s", folder_len, w->folder.at, (int)word.len, word.at);
    bool ok = note_source(w, folder_of(pattern), err);
    glob_t found = {0};
    const int result = glob(pattern, GLOB_ERR, NULL, &found);
    if (result == GLOB_NOSPACE || (result == GLOB_ABORTED && errno != ENOENT))
        ok = CD_FAIL(err, CD_IO, "%s: %s", pattern, strerror(errno));
    for (size_t i = 0; ok && i < found.gl_pathc; i++)
        ok = read_file(w, found.gl_pathv[i], err);
    globfree(&found);
    return ok;
}

static bool include(walk *w, const squid_directive *d, cd_error *err)
{
    if (w->depth == MAX_INCLUDE_DEPTH || w->file_count >= MAX_FILES) {
        cd_error_set(err, CD_TOO_LARGE, "too many nested includes; does a file include itself?");
        return blame(d->path, d->first_line, err);
    }
    bool ok = true;
    w->depth++;
    for (slice rest = d->arguments; ok && rest.len > 0;) {
        const slice word = squid_conf_word(&rest);
        if (word.len > 0)
            ok = include_matches(w, word, err);
    }
    w->depth--;
    return ok;
}

/* As in Squid, only the innermost `if` decides. */
static bool apply(walk *w, conf_file *file, cd_error *err)
{
    squid_directive *d = &file->directive;
    slice rest = {(const char *)file->text.data, file->text.len};
    d->name = slice_word(&rest);
    d->arguments = slice_trim(rest);
    if (slice_is(d->name, "if") || slice_is(d->name, "else") || slice_is(d->name, "endif")) {
        if (!apply_conditional(file, err))
            return blame(d->path, d->first_line, err);
        return true;
    }
    if (file->if_count > 0 && !file->ifs[file->if_count - 1].is_true)
        return true;
    if (!w->visit(w->context, d, err))
        return blame(d->path, d->first_line, err);
    if (slice_is(d->name, "include"))
        return include(w, d, err);
    return true;
}

/* A comment may stand between continued lines. */
static bool take_line(walk *w, conf_file *file, slice line, uint64_t number, cd_error *err)
{
    squid_directive *d = &file->directive;
    if (slice_starts(line, SQUID_CONFIG_START) || slice_starts(line, SQUID_CONFIG_END))
        d->is_generated = slice_starts(line, SQUID_CONFIG_START);
    if (slice_starts(line, "#"))
        return true;
    if (file->text.len == 0)
        d->first_line = number;
    d->last_line = number;
    const bool continues = line.at[line.len - 1] == '\\';
    line.len -= continues;
    append_expanded(&file->text, line);
    if (file->text.failed)
        return CD_FAIL_MEMORY(err);
    if (continues)
        return true;
    const bool ok = apply(w, file, err);
    cd_buf_clear(&file->text);
    return ok;
}

static bool read_file(walk *w, const char *path, cd_error *err)
{
    w->file_count++;
    if (!note_source(w, slice_of(path), err))
        return false;
    struct stat info;
    if (stat(path, &info) != 0)
        return CD_FAIL(err, CD_IO, "%s: %s", path, strerror(errno));
    if (!S_ISREG(info.st_mode)) /* a pipe would block */
        return CD_FAIL(err, CD_IO, "%s: not a regular file", path);
    lines *reader = lines_open(path, err);
    if (!reader)
        return false;
    conf_file file = {.directive.path = path};
    bool ok = true;
    for (slice line; ok;) {
        if (!lines_next(reader, &line, err)) {
            ok = err->code == CD_OK;
            break;
        }
        ok = take_line(w, &file, line, lines_number(reader), err);
    }
    if (ok && file.if_count > 0) {
        cd_error_set(err, CD_INVALID, "`if` has no `endif`");
        ok = blame(path, file.ifs[file.if_count - 1].line, err);
    }
    cd_buf_free(&file.text);
    lines_close(reader);
    return ok;
}

/* NOLINTEND(misc-no-recursion) */

bool squid_conf_walk(const char *path, squid_conf_visitor *visit, void *context, text_list *sources,
                     cd_error *err)
{
    walk w = {.visit = visit, .context = context, .sources = sources, .folder = folder_of(path)};
    return read_file(&w, path, err);
}
