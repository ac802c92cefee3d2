/*
 * Walks the members of one line of JSON, in place. Jansson would build a tree for each line, and
 * refuses what servers really write: bytes that are not UTF-8, and nginx's \xHH.
 */
#ifndef REPLAY_JSON_SCAN_H
#define REPLAY_JSON_SCAN_H

#include "digest/core/slice.h"

enum { JSON_MAX_DEPTH = 16 };

/* Set `rest` to the text just after an object's opening brace, and zero the other fields. */
typedef struct json_scan {
    slice rest;
    size_t depth; /* the index in `names` of the member last given */
    slice names[JSON_MAX_DEPTH];
    slice value;   /* without its quotes, but with its escapes */
    bool is_list;  /* `value` is what an array of strings has between its first and last quote */
    bool complete; /* the outermost object has closed, and `rest` is what follows it */
} json_scan;

/*
 * Moves to the next string, number, boolean or array of strings that is a member of an object.
 * Nulls, other arrays and what lies too deep are passed over. False at the end, or where the text
 * is not JSON.
 */
bool json_scan_next(json_scan *scan);

/* Takes a string, with its escapes, off `rest`, which starts at its opening quote. */
bool json_take_string(slice *rest, slice *text);

/* Gives `value`, or its text in `to`, which needs no more room than it and may be where it is. */
slice json_unescape(slice value, char *to);

#endif
