/*
 * Puts each record of a JSON document on a line of its own: those of an array, of a "records"
 * wrapper, or of a series of indented objects. It streams, so the document may have any length.
 */
#ifndef REPLAY_LOG_JSON_RECORDS_H
#define REPLAY_LOG_JSON_RECORDS_H

#include "digest/util/lines.h"

/* All zeros at first. */
typedef struct json_records {
    size_t record_depth; /* how many arrays and objects are around a record */
    size_t depth;
    bool in_record;
    bool after_record;
    bool in_string;
    bool after_backslash;
} json_records;

/* Does nothing unless the file, of which no line has been read, starts as such a document. */
bool json_records_attach(json_records *records, lines *file, cd_error *err);

#endif
