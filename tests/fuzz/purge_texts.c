/* Lines of copies, tag headers, purges and queries. The index and the history must agree on them.
 */
#include <stdlib.h>

#include "digest/purge/history.h"
#include "digest/purge/index.h"
#include "digest/purge/lines.h"
#include "digest/purge/tags.h"
#include "tests/fuzz/fuzz.h"

enum { TAG_ROOM_BYTES = 64, MAX_BYTES = 1 << 20 };

static void ignore(void *context, cd_index_entry *entry)
{
    (void)context, (void)entry;
}

static void compare_matchers(const cd_purge *purge, const cd_copy *copy)
{
    cd_index *index = cd_index_new(1, MAX_BYTES);
    cd_history *history = cd_history_new(1, MAX_BYTES);
    REQUIRE(index && history && cd_index_add(index, copy, NULL));
    cd_history_add(history, purge);
    const bool covers = cd_purge_covers(purge, copy);
    const cd_copy indexed = {copy->url.len > 0 ? copy->url : copy->name, .tags = copy->tags,
                             .fetch = copy->fetch};
    REQUIRE(cd_index_visit(index, purge, ignore, NULL) == cd_purge_covers(purge, &indexed));
    if (purge->mode != CD_PURGE_REFRESH)
        REQUIRE((cd_history_check(history, copy, NULL) != CD_NOT_COVERED) == covers);
    cd_history_free(history);
    cd_index_free(index);
}

static bool take_purge(slice line, char *room, cd_purge *purge)
{
    if (!slice_starts(line, "?"))
        return cd_purge_parse(line, purge) && !cd_purge_fault(purge);
    if (cd_purge_parse_query(slice_from(line, 1), room, purge))
        return false;
    REQUIRE(!cd_purge_fault(purge) && purge->text.len <= line.len);
    purge->moment = CD_MOMENT_OF_BOOT;
    return true;
}

/* A purge, a copy, then any headers. The copy's tags are those of the headers, if there are any. */
static bool run(cd_span input)
{
    slice rest = text_of(input);
    const slice purge_line = slice_until(&rest, '\n');
    const slice copy_line = slice_until(&rest, '\n');
    char *room = malloc(purge_line.len + 1);
    cd_tags tags = {malloc(TAG_ROOM_BYTES), TAG_ROOM_BYTES};
    REQUIRE(room && tags.text);
    while (rest.len > 0) {
        slice value = slice_until(&rest, '\n');
        const slice name = slice_until(&value, ':');
        cd_tags_add(&tags, name, value, slice_of("X-Tags"));
    }
    for (size_t i = 0; i < tags.len; i++)
        REQUIRE((unsigned char)tags.text[i] >= ' ');

    cd_purge purge;
    cd_copy copy;
    const bool ok = take_purge(purge_line, room, &purge) && cd_copy_parse(copy_line, &copy);
    if (ok && copy.fetch.began < 2 * CD_MOMENT_OF_BOOT && copy_line.len < CD_INDEX_MAX_TAGS) {
        copy.tags = tags.len > 0 ? cd_tags_text(&tags) : copy.tags;
        compare_matchers(&purge, &copy);
    }
    free(tags.text);
    free(room);
    return ok;
}

static const char *const texts[] = {
    "url hard 9 3 https://H:443/a\n5 10 20 key\thttp://h/a#1\tt u",
    "prefix soft 9 0 /dir/\n5+7 10 20 http://h/dir/a",
    "?tag=a&tag=b%2Bc&soft\n5 10 20 /a\nCache-Groups: \"b+c\", \"d \\\"e\"\nxkey: f, g",
    "?everything=1\n0 0 0 key\nSurrogate-Key: a b\nCache-Tag: c,d\nX-Tags: e",
    "?url=http%3A//h/a%3Fb%26c\n5 10 20 http://u@h/a?b&c",
    NULL,
};

const target purge_texts_target = {"purge_texts", run, texts};
