/* The matcher, the reader of tags, and the index and the history against the matcher. */
#include <criterion/criterion.h>
#include <stdio.h>

#include "digest/core/mix.h"
#include "digest/purge/history.h"
#include "digest/purge/index.h"
#include "digest/purge/lines.h"
#include "digest/purge/tags.h"

static bool matches(cd_purge_kind kind, const char *text, const char *url)
{
    return cd_purge_matches(&(cd_purge){.kind = kind, .text = slice_of(text)},
                            &(cd_copy){.name = slice_of(url)});
}

Test(predicate, urls_and_prefixes)
{
    cr_expect(matches(CD_PURGE_URL, "https://Example.org:443/a", "http://example.org:80/a"));
    cr_expect(matches(CD_PURGE_URL, "http://a", "http://a/"));
    cr_expect(matches(CD_PURGE_URL, "http://a/x", "/x"));
    cr_expect(matches(CD_PURGE_URL, "http://a/x", "http://a/x#12"));
    cr_expect_not(matches(CD_PURGE_URL, "http://a/x#12", "http://a/x#34"));
    cr_expect_not(matches(CD_PURGE_URL, "http://a/x", "http://a/x?y"));
    cr_expect_not(matches(CD_PURGE_URL, "http://a/x", "http://a/X"));
    cr_expect_not(matches(CD_PURGE_URL, "http://a/x", "http://a:8080/x"));
    cr_expect_not(matches(CD_PURGE_URL, "x", "http://a/x"));
    cr_expect(matches(CD_PURGE_PREFIX, "http://a/dir/", "http://a/dir/x"));
    cr_expect(matches(CD_PURGE_PREFIX, "/dir/", "http://a/dir/"));
    cr_expect_not(matches(CD_PURGE_PREFIX, "http://a/dir/", "http://a/dir"));
    cr_expect_not(matches(CD_PURGE_PREFIX, "http://a", "http://ab/"));
    cr_expect_not(matches(CD_PURGE_BAN, "obj.status != 0", "http://a/"));
}

static void expect_tags(const char *name, const char *value, const char *expected)
{
    char text[24];
    cd_tags tags = {text, sizeof text};
    cd_tags_add(&tags, slice_of("xkey"), slice_of("k"), slice_of(""));
    cd_tags_add(&tags, slice_of(name), slice_of(value), slice_of("X-Tags2"));
    cr_expect(slice_is(cd_tags_text(&tags), expected), "%s gave %.*s", value,
              SLICE_ARG(cd_tags_text(&tags)));
}

Test(predicate, tag_headers)
{
    expect_tags("Surrogate-Key", " a  b\t", "k a b");
    expect_tags("Cache-Tag", "a,b, c,", "k a b c");
    expect_tags("CACHE-TAGS", "node:1", "k node:1");
    expect_tags("x-tags2", "a", "k a");
    expect_tags("ETag", "a", "k");
    expect_tags("Cache-Groups", "\"a,b\";p=\"q\", \"c \\\"d\", \"\"", "k a,b c%20\"d");
    expect_tags("xkey", "more tags than there is room for", CD_EVERY_TAG);
}

static const char *query_fault(const char *query, const char *expected)
{
    char room[64];
    char line[256];
    cd_purge purge;
    const char *fault = cd_purge_parse_query(slice_of(query), room, &purge);
    if (!fault) {
        snprintf(line, sizeof line, "%s %.*s", cd_purge_format(&purge).text, SLICE_ARG(purge.text));
        cr_expect_str_eq(line, expected);
    }
    return fault;
}

Test(predicate, queries)
{
    cr_expect_null(query_fault("tag=a&soft&tag=b%3A1", "tag soft 0 0 a b:1"));
    cr_expect_null(query_fault("everything&soft=0", "everything hard 0 0 "));
    cr_expect_null(query_fault("url=http://a/?b=c+d", "url hard 0 0 http://a/?b=c+d"));
    const char *const bad[] = {"",        "soft",        "everything=0", "url=a%0Ab",   "tag=%4",
                               "tag=%20", "url=/&tag=a", "prefix=dir",   "url=/?a&b=c", "ban=x"};
    for (size_t i = 0; i < sizeof bad / sizeof *bad; i++)
        cr_expect_not_null(query_fault(bad[i], "a fault"), "%s", bad[i]);
}

enum { COPIES = 9000, PURGES = 300, MOMENTS = 1000 };

typedef struct sample {
    char url[40];
    char tags[40];
    cd_copy copy;
    cd_index_entry *entry;
    unsigned visits;
} sample;

static void make_sample(sample *s, uint64_t *random)
{
    static const char *const hosts[] = {"http://a", "https://A", "http://b", ""};
    static const char *const ends[] = {"", "", "#1", "!", "?q"};
    snprintf(s->url, sizeof s->url, "%s/%u/", hosts[cd_random_below(random, 4)],
             (unsigned)(*random % 20));
    const unsigned page = cd_random_below(random, 30);
    snprintf(s->url + strlen(s->url), 16, "%u%s", page, ends[cd_random_below(random, 5)]);
    s->tags[0] = '\0';
    for (unsigned i = 1 + cd_random_below(random, 4); i > 0; i--)
        snprintf(s->tags + strlen(s->tags), 8, "t%u ", cd_random_below(random, 300));
    const char *tags = cd_random_below(random, 500) == 0 ? CD_EVERY_TAG : s->tags;
    s->copy = (cd_copy){slice_of(s->url), .tags = slice_trim(slice_of(tags))};
    s->copy.fetch.began = cd_random_below(random, MOMENTS);
}

static cd_purge make_purge(sample *s, uint64_t *random)
{
    make_sample(s, random);
    cd_purge purge = {.kind = CD_PURGE_URL, .text = slice_of(s->url)};
    const unsigned choice = cd_random_below(random, 100);
    if (choice < 20) {
        purge.kind = CD_PURGE_PREFIX;
        purge.text.len -= cd_random_below(random, 3);
    } else if (choice < 60) {
        purge = (cd_purge){.kind = CD_PURGE_TAG, .text = slice_trim(slice_of(s->tags))};
    }
    purge.moment = cd_random_below(random, MOMENTS);
    if (choice == 99)
        purge = (cd_purge){.kind = CD_PURGE_EVERYTHING, .moment = purge.moment / 20};
    purge.mode = (cd_purge_mode)cd_random_below(random, 2);
    return purge;
}

static void visit_and_remove_some(void *index, cd_index_entry *entry)
{
    sample *s = cd_index_owner(entry);
    s->visits++;
    if (s->copy.fetch.began % 2 == 0) {
        cd_index_remove(index, entry);
        s->entry = NULL;
    }
}

Test(predicate, the_index_visits_just_what_the_matcher_covers)
{
    static sample samples[COPIES];
    uint64_t random = 1;
    cd_index *index = cd_index_new(1, CD_INDEX_DEFAULT_BYTES);
    size_t total = 0;
    for (unsigned round = 0; round < PURGES; round++) {
        for (sample *s = samples; s < samples + COPIES; s++) {
            s->visits = 0;
            if (!s->entry) {
                make_sample(s, &random);
                s->entry = cd_index_add(index, &s->copy, s);
            }
        }
        const cd_purge purge = make_purge(&(sample){0}, &random);
        total += cd_index_visit(index, &purge, visit_and_remove_some, index);
        size_t wrong = 0;
        for (const sample *s = samples; s < samples + COPIES; s++)
            wrong += s->visits != cd_purge_covers(&purge, &s->copy);
        cr_assert_eq(wrong, 0, "%.*s", SLICE_ARG(purge.text));
    }
    cr_expect_lt(COPIES, total);
    cd_index_free(index);
}

static void ignore_entry(void *context, cd_index_entry *entry)
{
    (void)context, (void)entry;
}

Test(predicate, past_its_limit_the_index_purges_too_much_and_never_too_little)
{
    cd_index *index = cd_index_new(1, 100 << 10);
    for (unsigned i = 0; i < 2000; i++)
        cr_assert(cd_index_add(index, &(cd_copy){slice_of("/a"), .tags = slice_of("a b")}, NULL));
    const size_t without_tags = cd_index_describe(index).without_tags;
    cr_expect(without_tags > 0 && without_tags < 2000);
    cd_purge purge = {.kind = CD_PURGE_TAG, .text = slice_of("b"), .moment = 1};
    cr_expect_eq(cd_index_visit(index, &purge, ignore_entry, NULL), 2000);
    purge.text = slice_of("c");
    cr_expect_eq(cd_index_visit(index, &purge, ignore_entry, NULL), without_tags);
    cd_index_free(index);
}

Test(predicate, the_history_agrees_with_the_matcher)
{
    static sample texts[PURGES];
    static cd_purge purges[PURGES];
    uint64_t random = 2;
    cd_history *history = cd_history_new(1, CD_HISTORY_DEFAULT_BYTES);
    for (unsigned i = 0; i < PURGES; i++) {
        purges[i] = make_purge(&texts[i], &random);
        cd_history_add(history, &purges[i]);
    }
    unsigned counts[CD_COVERED_HARD + 1] = {0};
    for (unsigned round = 0; round < 3000; round++) {
        sample s;
        make_sample(&s, &random);
        cd_cover expected = CD_NOT_COVERED;
        for (unsigned i = 0; i < PURGES && expected != CD_COVERED_HARD; i++)
            if (cd_purge_covers(&purges[i], &s.copy))
                expected = purges[i].mode == CD_PURGE_HARD ? CD_COVERED_HARD : CD_COVERED_SOFT;
        cr_assert_eq(cd_history_check(history, &s.copy, NULL), expected, "%s", s.url);
        counts[expected]++;
    }
    cr_expect(counts[0] > 100 && counts[1] > 100 && counts[2] > 100);
    cd_history_free(history);
}

Test(predicate, neither_repeats_nor_urls_push_a_tag_out_of_the_history)
{
    cd_history *history = cd_history_new(1, 4096);
    cd_purge purge = {.kind = CD_PURGE_TAG, .text = slice_of("old"), .moment = 5};
    cd_history_add(history, &purge);
    char text[16];
    for (unsigned i = 0; i < 60000; i++) {
        snprintf(text, sizeof text, "/%u", i);
        cd_history_add(history, &(cd_purge){0, CD_PURGE_URL, slice_of(text), .moment = 6 + i});
        cd_history_add(history, &(cd_purge){0, CD_PURGE_TAG, slice_of("hot"), .moment = 6 + i});
    }
    const cd_copy copy = {slice_of("/x"), .tags = slice_of("old"), .fetch.began = 4};
    cr_expect_eq(cd_history_check(history, &copy, NULL), CD_COVERED_HARD);
    cr_expect_eq(cd_history_forgotten(history), 0);
    for (unsigned i = 0; i < 100; i++) {
        snprintf(text, sizeof text, "t%u", i);
        cd_history_add(history, &(cd_purge){0, CD_PURGE_TAG, slice_of(text), .moment = 3});
    }
    cr_expect_eq(cd_history_forgotten(history), 60005);
    cd_history_free(history);
}
