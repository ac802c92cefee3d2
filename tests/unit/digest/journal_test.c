#include <criterion/criterion.h>

#include "cabdigest/journal.h"

static void append(cd_journal *journal, cd_message_type type, uint64_t version, const char *text)
{
    cd_journal_append(journal, &(cd_message){type, (const uint8_t *)text, strlen(text), version});
}

static void expect_rest(const cd_journal *journal, cd_cursor cursor, const char *expected)
{
    uint8_t text[64] = {0};
    cr_expect_eq(cd_journal_backlog(journal, &cursor), strlen(expected));
    for (size_t len = 0, got = 1; got > 0; len += got)
        got = cd_journal_read(journal, &cursor, text + len, 3);
    cr_expect_str_eq((const char *)text, expected);
}

Test(journal, only_joiners_get_a_snapshot)
{
    cd_journal *journal = cd_journal_new(1000);
    cd_cursor old;
    cd_cursor joiner;
    size_t len;
    cr_expect_not(cd_journal_join(journal, false, &joiner, &len));
    cr_assert(cd_journal_resume(journal, 0, &old));
    append(journal, CD_MESSAGE_PATCH, 1, "a");
    cd_journal_append_snapshot(journal,
                               &(cd_message){CD_MESSAGE_FULL, (const uint8_t *)"SNAPSHOT", 8, 1});
    append(journal, CD_MESSAGE_HEARTBEAT, 1, ".");
    cr_expect(cd_journal_join(journal, true, &joiner, &len) && len == 8);
    append(journal, CD_MESSAGE_PATCH, 2, "b");
    expect_rest(journal, old, "a.b");
    expect_rest(journal, joiner, "SNAPSHOT.b");
    cr_expect_not(cd_journal_join(journal, true, &joiner, &len));
    cr_expect(cd_journal_join(journal, false, &joiner, &len));

    cr_assert(cd_journal_resume(journal, 1, &old));
    expect_rest(journal, old, "b");
    cr_expect_not(cd_journal_resume(journal, 3, &old));
    cd_journal_free(journal);
}

Test(journal, a_reader_that_falls_off_the_end_is_lost)
{
    cd_journal *journal = cd_journal_new(10000);
    cd_cursor slow;
    cd_cursor recent;
    cr_assert(cd_journal_resume(journal, 0, &slow));
    for (uint64_t version = 1; version <= 1000; version++)
        append(journal, CD_MESSAGE_PATCH, version, "patch");
    cr_expect(cd_journal_lost(journal, &slow));
    cr_expect_eq(cd_journal_read(journal, &slow, (uint8_t[8]){0}, 8), 0);
    cr_expect_not(cd_journal_resume(journal, 1, &recent));
    cr_assert(cd_journal_resume(journal, 998, &recent));
    expect_rest(journal, recent, "patchpatch");
    cd_journal_free(journal);
}

Test(journal, takes_over_a_large_message_and_copies_a_small_one)
{
    static const size_t sizes[] = {100, 3 << 20};
    for (size_t i = 0; i < 2; i++) {
        cd_journal *journal = cd_journal_new(0);
        cd_buf full = {0};
        memset(cd_buf_extend(&full, sizes[i]), 'x', sizes[i]);
        cd_journal_append(journal, &(cd_message){CD_MESSAGE_FULL, full.data, full.len, 1, &full});
        cr_expect_eq(full.data == NULL, i == 1);
        cd_buf_free(&full);

        cd_cursor cursor;
        size_t len;
        cr_assert(cd_journal_join(journal, true, &cursor, &len) && len == sizes[i]);
        uint8_t *read = cd_buf_extend(&full, len);
        cr_expect(cd_journal_read(journal, &cursor, read, len) == len && read[len - 1] == 'x');
        cd_buf_free(&full);
        cd_journal_free(journal);
    }
}
