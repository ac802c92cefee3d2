/*
 * Edits to a file of the site's that can be taken out again, whatever else has changed in it. Added
 * lines stand between two comments, and a line that is turned off gets a prefix. Every format that
 * setup edits has comments that start with '#'.
 */
#ifndef PLUGIN_SETUP_MARKS_H
#define PLUGIN_SETUP_MARKS_H

#include "plugin/setup/files.h"

/* Lines count from 1. Both are 0 if there is no block. */
typedef struct line_range {
    uint64_t first;
    uint64_t last;
} line_range;

/* Where a line starts, or the text's length if it has fewer. */
size_t marks_line_offset(slice text, uint64_t line);
/* The lines of the first block, with its two comments. */
line_range marks_find_block(slice text);

/* `lines` each end with "\n", which becomes the file's own ending. `offset` may be in mid-line. */
void marks_insert(cd_buf *text, size_t offset, slice lines);
/* Replaces the lines of the first block, or appends a block if there is none. */
void marks_set_block(cd_buf *text, slice lines);
void marks_disable(cd_buf *text, line_range lines);

/* Takes every edit out. It fails if a block has lost its end; the error starts with the line. */
bool marks_remove(slice text, cd_buf *out, cd_error *err);

#endif
