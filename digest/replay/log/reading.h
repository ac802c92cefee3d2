/* Describes how a file is understood, for the reports. */
#ifndef REPLAY_READING_H
#define REPLAY_READING_H

#include "digest/replay/log/reader.h"
#include "digest/replay/log/summary.h"

/* `rec` is the line last read, and `url` its URL with all its parts. Sets all but the file. */
void reading_describe(const reader *r, const record *rec, slice url, log_reading *out);

/* Whether the two have the same format and fields. */
bool reading_is_alike(const log_reading *a, const log_reading *b);

/* Copies text from a log as printable ASCII, with %XX for other bytes and "..." if it is cut. */
void reading_copy_text(slice text, char *to, size_t room);

#endif
