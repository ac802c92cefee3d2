#include "plugin/nginx/setup/conf.h"

#include <glob.h>
#include <stdio.h>

enum { MAX_INCLUDE_DEPTH = 16, MAX_FILES = 100000 };

typedef struct walk {
    nginx_conf_visitor *visit;
    void *context;
    const char *first_path;
    unsigned include_depth;
    unsigned file_count;
    unsigned depth;
    bool in_http;
} walk;

typedef struct lexer {
    const char *path;
    slice text;
    size_t at;
    uint64_t line;
} lexer;

static bool at_end(const lexer *l)
{
    return l->at == l->text.len;
}

static char peek(const lexer *l)
{
    if (at_end(l))
        return '\n';
    return l->text.at[l->at];
}

static char advance(lexer *l)
{
    const char c = peek(l);
    if (!at_end(l)) {
        l->line += c == '\n';
        l->at++;
    }
    return c;
}

static bool fail_at(const lexer *l, uint64_t line, const char *text, cd_error *err)
{
    return CD_FAIL(err, CD_INVALID, "%s:%ju: %s", l->path, (uintmax_t)line, text);
}

static bool is_space(char c)
{
    return is_blank(c) || c == '\n';
}

static void skip_line(lexer *l)
{
    while (peek(l) != '\n')
        advance(l);
}

static void skip_space(lexer *l)
{
    while (!at_end(l) && (is_space(peek(l)) || peek(l) == '#')) {
        if (advance(l) == '#')
            skip_line(l);
    }
}

/* nginx keeps a backslash that protects nothing, as in a regular expression. */
static void take_character(lexer *l, cd_buf *word)
{
    char c = advance(l);
    if (c == '\\' && !at_end(l)) {
        c = advance(l);
        if (c != '"' && c != '\'' && c != '\\')
            cd_buf_puts(word, "\\");
    }
    cd_buf_put(word, &c, 1);
}

static bool take_quoted(lexer *l, cd_buf *word, cd_error *err)
{
    const uint64_t line = l->line;
    const char quote = advance(l);
    while (!at_end(l) && peek(l) != quote)
        take_character(l, word);
    if (at_end(l))
        return fail_at(l, line, "this quote is not closed", err);
    advance(l);
    return true;
}

/* Within a word, '}' and '#' are text, and so is the '{' of "${name}". */
static bool take_word(lexer *l, cd_buf *word, cd_error *err)
{
    if (peek(l) == '"' || peek(l) == '\'')
        return take_quoted(l, word, err);
    for (bool after_dollar = false; !is_space(peek(l)) && peek(l) != ';';) {
        if (peek(l) == '{' && !after_dollar)
            break;
        after_dollar = peek(l) == '$';
        take_character(l, word);
    }
    return true;
}

static void skip_past(lexer *l, const char *end)
{
    while (!at_end(l) && !slice_starts(slice_from(l->text, l->at), end))
        advance(l);
    for (size_t i = 0; end[i]; i++)
        advance(l);
}

/* The Lua module reads such a block itself, by Lua's rules for strings and comments. */
static bool skip_lua(lexer *l, cd_error *err)
{
    const uint64_t line = l->line;
    cd_buf ignored = {0};
    size_t depth = 1;
    while (depth > 0 && !at_end(l)) {
        const slice rest = slice_from(l->text, l->at);
        if (slice_starts(rest, "[[") || slice_starts(rest, "--[[")) {
            skip_past(l, "]]");
        } else if (slice_starts(rest, "--")) {
            skip_line(l);
        } else if (peek(l) == '"' || peek(l) == '\'') {
            take_quoted(l, &ignored, NULL);
        } else {
            const char c = advance(l);
            depth += c == '{';
            depth -= c == '}';
        }
    }
    cd_buf_free(&ignored);
    if (depth > 0)
        return fail_at(l, line, "this block is not closed", err);
    return true;
}

/* `words` has one more than is kept, which takes the rest. */
static bool take_directive(lexer *l, cd_buf *words, nginx_directive *d, cd_error *err)
{
    for (size_t count = 0; peek(l) != ';' && peek(l) != '{'; count++) {
        if (at_end(l) || peek(l) == '}')
            return fail_at(l, d->line, "this directive has no \";\"", err);
        if (!take_word(l, &words[count < NGINX_KEPT_WORDS ? count : NGINX_KEPT_WORDS], err))
            return false;
        skip_space(l);
    }
    d->opens_block = advance(l) == '{';
    d->end = l->at;
    for (size_t i = 0; i < NGINX_KEPT_WORDS; i++)
        d->words[i] = buf_text(&words[i]);
    return true;
}

/* Includes recurse, to a depth of MAX_INCLUDE_DEPTH. NOLINTBEGIN(misc-no-recursion) */

static bool read_file(walk *w, const char *path, cd_error *err);

static bool include(walk *w, const lexer *l, const nginx_directive *d, cd_error *err)
{
    if (w->include_depth == MAX_INCLUDE_DEPTH || w->file_count >= MAX_FILES)
        return fail_at(l, d->line, "too many nested includes; does a file include itself?", err);
    const file_path pattern = path_beside(w->first_path, d->words[1]);
    glob_t found = {0};
    glob(pattern.text, 0, NULL, &found);
    bool ok = true;
    w->include_depth++;
    for (size_t i = 0; ok && i < found.gl_pathc; i++)
        ok = read_file(w, found.gl_pathv[i], err);
    w->include_depth--;
    globfree(&found);
    return ok;
}

static bool apply(walk *w, lexer *l, const nginx_directive *d, cd_error *err)
{
    if (!w->visit(w->context, d, err)) {
        cd_error_prefix(err, "%s:%ju", d->path, (uintmax_t)d->line);
        return false;
    }
    if (!d->opens_block && slice_is(d->words[0], "include"))
        return include(w, l, d, err);
    if (!d->opens_block)
        return true;
    if (slice_has(d->words[0], "_by_lua_block"))
        return skip_lua(l, err);
    if (w->depth == 0)
        w->in_http = slice_is(d->words[0], "http");
    w->depth++;
    return true;
}

static bool read_directive(walk *w, lexer *l, cd_error *err)
{
    cd_buf words[NGINX_KEPT_WORDS + 1] = {{0}};
    nginx_directive d = {.depth = w->depth,
                         .in_http = w->depth > 0 && w->in_http,
                         .path = l->path,
                         .file_text = l->text,
                         .line = l->line};
    bool ok = take_directive(l, words, &d, err);
    if (ok)
        ok = apply(w, l, &d, err);
    for (size_t i = 0; i <= NGINX_KEPT_WORDS; i++)
        cd_buf_free(&words[i]);
    return ok;
}

static bool read_text(walk *w, lexer *l, cd_error *err)
{
    const unsigned outer_depth = w->depth;
    uint64_t opened_at = 0;
    if (memchr(l->text.at, '\0', l->text.len) || slice_starts(l->text, "\xef\xbb\xbf"))
        return fail_at(l, 1, "nginx cannot read UTF-16 or a byte-order mark; save it as plain text",
                       err);
    for (skip_space(l); !at_end(l); skip_space(l)) {
        if (w->depth == outer_depth)
            opened_at = l->line;
        if (peek(l) != '}') {
            if (!read_directive(w, l, err))
                return false;
            continue;
        }
        if (w->depth == outer_depth)
            return fail_at(l, l->line, "this \"}\" closes no block", err);
        advance(l);
        w->depth--;
    }
    if (w->depth > outer_depth)
        return fail_at(l, opened_at, "this block is not closed", err);
    return true;
}

static bool read_file(walk *w, const char *path, cd_error *err)
{
    w->file_count++;
    file_state file;
    bool ok = file_load(path, &file, err);
    if (ok)
        ok = read_text(w, &(lexer){path, buf_text(&file.text), 0, 1}, err);
    cd_buf_free(&file.text);
    return ok;
}

/* NOLINTEND(misc-no-recursion) */

bool nginx_conf_walk(const char *path, nginx_conf_visitor *visit, void *context, cd_error *err)
{
    walk w = {.visit = visit, .context = context, .first_path = path};
    return read_file(&w, path, err);
}
