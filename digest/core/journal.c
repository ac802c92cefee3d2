#include "cabdigest/journal.h"

#include <stdlib.h>
#include <string.h>

#include "digest/core/assert.h"

/* Catching up is always preferred to a full digest while it takes no more than this. */
enum { SMALL_BACKLOG_BYTES = 256, FIRST_RING_SIZE = 64, MAX_COPIED_BYTES = 1 << 20 };

typedef struct item {
    uint64_t version;
    uint64_t stream_offset; /* the bytes for all readers that came before it */
    size_t len;
    cd_message_type type;
    bool joiners_only;
    uint8_t *bytes; /* `copy`, or a buffer that was taken over */
    uint8_t copy[];
} item;

struct cd_journal {
    item **ring; /* items are numbered for ever; number n is at n % ring_size */
    size_t ring_size;
    uint64_t first;
    uint64_t end;
    size_t held_bytes;
    size_t slack_bytes;

    uint64_t version;
    uint64_t stream_bytes;
    uint64_t full;     /* the number of the latest full digest */
    size_t full_bytes; /* its length, or 0 before the first */
};

static item *item_at(const cd_journal *journal, uint64_t number)
{
    CD_ASSERT(number >= journal->first && number < journal->end);
    return journal->ring[number % journal->ring_size];
}

cd_journal *cd_journal_new(size_t slack_bytes)
{
    cd_journal *journal = calloc(1, sizeof *journal);
    if (journal)
        journal->slack_bytes = slack_bytes;
    return journal;
}

static void drop_first(cd_journal *journal)
{
    item *oldest = item_at(journal, journal->first);
    journal->first++;
    journal->held_bytes -= sizeof *oldest + oldest->len;
    if (oldest->bytes != oldest->copy)
        free(oldest->bytes);
    free(oldest);
}

static void drop_all(cd_journal *journal)
{
    while (journal->first < journal->end)
        drop_first(journal);
}

void cd_journal_free(cd_journal *journal)
{
    if (!journal)
        return;
    drop_all(journal);
    free(journal->ring);
    free(journal);
}

static bool make_room(cd_journal *journal)
{
    if (journal->end - journal->first < journal->ring_size)
        return true;
    const size_t size = journal->ring_size ? 2 * journal->ring_size : FIRST_RING_SIZE;
    item **ring = calloc(size, sizeof(item *));
    if (!ring)
        return false;
    for (uint64_t n = journal->first; journal->ring_size && n < journal->end; n++)
        ring[n % size] = item_at(journal, n);
    free(journal->ring);
    journal->ring = ring;
    journal->ring_size = size;
    return true;
}

static item *item_of(const cd_message *message)
{
    const bool take = message->len > MAX_COPIED_BYTES && message->buffer;
    item *it = malloc(sizeof *it + (take ? 0 : message->len));
    if (!it)
        return NULL;
    *it = (item){.version = message->version, .len = message->len, .type = message->type};
    it->bytes = take ? message->buffer->data : it->copy;
    if (take)
        *message->buffer = (cd_buf){0};
    else
        memcpy(it->copy, message->bytes, message->len);
    return it;
}

static void append(cd_journal *journal, const cd_message *message, bool joiners_only)
{
    journal->version = message->version;
    if (message->type == CD_MESSAGE_FULL)
        journal->full_bytes = message->len;
    const size_t item_bytes = sizeof(item) + message->len;
    while (journal->first < journal->end &&
           journal->held_bytes + item_bytes > journal->slack_bytes + 2 * journal->full_bytes)
        drop_first(journal);

    item *new_item = NULL;
    if (make_room(journal))
        new_item = item_of(message);
    if (!new_item) {
        drop_all(journal);
        journal->first = ++journal->end;
        return;
    }
    new_item->stream_offset = journal->stream_bytes;
    new_item->joiners_only = joiners_only;
    if (message->type == CD_MESSAGE_FULL)
        journal->full = journal->end;
    journal->ring[journal->end++ % journal->ring_size] = new_item;
    journal->held_bytes += item_bytes;
    journal->stream_bytes += joiners_only ? 0 : message->len;
}

void cd_journal_append(cd_journal *journal, const cd_message *message)
{
    append(journal, message, false);
}

void cd_journal_append_snapshot(cd_journal *journal, const cd_message *snapshot)
{
    append(journal, snapshot, true);
}

bool cd_journal_lost(const cd_journal *journal, const cd_cursor *cursor)
{
    return cursor->item < journal->first;
}

size_t cd_journal_backlog(const cd_journal *journal, const cd_cursor *cursor)
{
    if (cursor->item == journal->end)
        return 0;
    const item *next = item_at(journal, cursor->item);
    const size_t own_bytes = cursor->joining && next->joiners_only ? next->len : 0;
    return (size_t)(journal->stream_bytes - next->stream_offset) + own_bytes - cursor->offset;
}

bool cd_journal_join(const cd_journal *journal, bool exact, cd_cursor *cursor, size_t *len)
{
    *cursor = (cd_cursor){.item = journal->full, .joining = true};
    *len = journal->full_bytes;
    if (journal->full_bytes == 0 || cd_journal_lost(journal, cursor))
        return false;
    if (exact)
        return item_at(journal, journal->full)->version == journal->version;
    return cd_journal_backlog(journal, cursor) <= *len + *len / 4;
}

bool cd_journal_resume(const cd_journal *journal, uint64_t version, cd_cursor *cursor)
{
    *cursor = (cd_cursor){.item = journal->end};
    if (version == journal->version)
        return true;
    while (cursor->item > journal->first) {
        const item *candidate = item_at(journal, --cursor->item);
        if (candidate->version <= version ||
            cd_journal_backlog(journal, cursor) > journal->full_bytes + SMALL_BACKLOG_BYTES)
            break;
        if (candidate->version == version + 1 && !candidate->joiners_only &&
            candidate->type != CD_MESSAGE_HEARTBEAT)
            return true;
    }
    return false;
}

size_t cd_journal_read(const cd_journal *journal, cd_cursor *cursor, uint8_t *to, size_t room)
{
    size_t done = 0;
    while (done < room && cursor->item < journal->end && !cd_journal_lost(journal, cursor)) {
        const item *next = item_at(journal, cursor->item);
        if (cursor->joining || !next->joiners_only) {
            const size_t left = next->len - cursor->offset;
            const size_t count = left < room - done ? left : room - done;
            memcpy(to + done, next->bytes + cursor->offset, count);
            done += count;
            cursor->offset += count;
            if (count < left)
                break;
        }
        *cursor = (cd_cursor){.item = cursor->item + 1};
    }
    return done;
}
