/*
 * A publisher's recent messages, which all of its readers share.
 *
 * A reader is only a cursor. The journal has a fixed size, and a reader that falls off its end is
 * lost, so no reader can make it grow.
 */
#ifndef CABDIGEST_JOURNAL_H
#define CABDIGEST_JOURNAL_H

#include <stdbool.h>

#include "message.h"

typedef struct cd_journal cd_journal;

typedef struct cd_cursor {
    uint64_t item;
    size_t offset;
    bool joining; /* `item` is the full digest that this reader starts from */
} cd_cursor;

/* It keeps `slack_bytes` beyond twice the latest full digest. NULL when out of memory. */
cd_journal *cd_journal_new(size_t slack_bytes);
void cd_journal_free(cd_journal *journal);

/*
 * Copies in a message for all readers, or takes the buffer of a large one. If memory runs out, all
 * readers are lost, and rejoin.
 */
void cd_journal_append(cd_journal *journal, const cd_message *message);
/* Likewise for a full digest of the present version, which only joining readers get. */
void cd_journal_append_snapshot(cd_journal *journal, const cd_message *snapshot);

/*
 * Starts a reader at a full digest, and gives that digest's length. Fails unless there is one of
 * the present version or, without `exact`, one that little has followed.
 */
bool cd_journal_join(const cd_journal *journal, bool exact, cd_cursor *cursor, size_t *len);

/* Starts a reader that holds `version`, unless a full digest would cost less than catching up. */
bool cd_journal_resume(const cd_journal *journal, uint64_t version, cd_cursor *cursor);

bool cd_journal_lost(const cd_journal *journal, const cd_cursor *cursor);
/* How much a reader that is not lost has yet to read. */
size_t cd_journal_backlog(const cd_journal *journal, const cd_cursor *cursor);
/* Gives 0 when the reader is up to date, or lost. */
size_t cd_journal_read(const cd_journal *journal, cd_cursor *cursor, uint8_t *to, size_t room);

#endif
