/*
 * The lines of a text file, however it was saved: compressed, with a byte-order mark, as UTF-16,
 * with any line ending, or without a last one. Bytes that are not UTF-8 pass through.
 */
#ifndef UTIL_LINES_H
#define UTIL_LINES_H

#include "cabdigest/error.h"
#include "digest/core/slice.h"

enum { MAX_LINE_BYTES = 256 << 10 };

typedef struct lines lines;

/* "-" is standard input. Errors start with the file's name. */
lines *lines_open(const char *path, cd_error *err);
void lines_close(lines *reader);

/*
 * Gives the next line that is not blank, trimmed, and valid until the next call. When it returns
 * false, `err->code` is CD_OK at the end of the file.
 */
bool lines_next(lines *reader, slice *line, cd_error *err);

/* From now on, a line keeps the tabs at its start, which are empty cells in a table. */
void lines_keep_tabs(lines *reader);

/* Before the first line: the start of the text, past any byte-order mark. */
bool lines_peek(lines *reader, slice *start, cd_error *err);

/* Before the first line: all the text goes through `rewrite`, and only LF then ends a line. */
typedef void lines_rewriter(void *context, char *text, size_t len);
void lines_rewrite(lines *reader, lines_rewriter *rewrite, void *context);

/* Whether the next call can be answered without waiting for input. */
bool lines_ready(const lines *reader);

/* What messages call the file at `path`. */
const char *lines_name_of(const char *path);

/* The file's name for messages, and the number of the line last given. */
const char *lines_name(const lines *reader);
uint64_t lines_number(const lines *reader);
/* Puts "NAME:NUMBER: " before the error, and returns false. */
bool lines_blame(const lines *reader, cd_error *err);

double lines_progress(const lines *reader);

#endif
