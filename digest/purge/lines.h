/* Purges and copies as the socket's lines have them (doc/internals/purges.md). Only libc. */
#ifndef CABDIGEST_PURGE_LINES_H
#define CABDIGEST_PURGE_LINES_H

#include "digest/purge/purge.h"

typedef struct cd_words {
    char text[128];
} cd_words;

/* One word: BEGAN, or BEGAN+FOLLOWS if it is inherited. */
cd_words cd_fetch_id_format(cd_fetch_id fetch);
bool cd_fetch_id_parse(slice word, cd_fetch_id *fetch);

const char *cd_purge_kind_name(cd_purge_kind kind);

/* "KIND MODE MOMENT ID". A space and the purge's text follow it in a line. */
cd_words cd_purge_format(const cd_purge *purge);
/* Takes those words and the text, which it borrows. It does not call cd_purge_fault(). */
bool cd_purge_parse(slice line, cd_purge *purge);

/* "FETCH FRESH USABLE". In a line there follow a space, NAME, a tab, URL, a tab and TAGS. */
cd_words cd_copy_format(const cd_copy *copy);
/* Takes those words and the texts, which it borrows. */
bool cd_copy_parse(slice line, cd_copy *copy);

/*
 * Reads a query such as "tag=a&tag=b&soft", with one of url=, prefix=, tag= and everything. The
 * text is decoded into `room`, which is as long as the query. Returns NULL, or what is wrong.
 */
const char *cd_purge_parse_query(slice query, char *room, cd_purge *purge);

#endif
