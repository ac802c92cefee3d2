#include <criterion/criterion.h>

#include "digest/lease/keep.h"

enum { CACHE_OBJECTS = 400, WINDOW_KEYS = CACHE_OBJECTS / 4 };

static bool fetch(cd_keep *keep, unsigned number)
{
    cd_key key = {0};
    memcpy(key.bytes, &number, sizeof number);
    return cd_keep_decide(keep, &key, CACHE_OBJECTS);
}

/* Whether key 0 is kept at its third fetch, with this many other keys before each. */
static bool is_hot_among(unsigned others)
{
    cd_keep *keep = cd_keep_new(CD_KEEP_HOT, 1);
    bool kept = false;
    for (unsigned round = 0; round < 3; round++) {
        cr_expect(!kept);
        for (unsigned i = 1; i <= others; i++)
            cr_expect(!fetch(keep, round * others + i));
        kept = fetch(keep, 0);
    }
    cd_keep_free(keep);
    return kept;
}

Test(keep, a_key_is_hot_at_its_third_fetch_within_a_quarter_of_the_cache)
{
    cr_expect(is_hot_among(0));
    cr_expect(is_hot_among(WINDOW_KEYS - 1));
    cr_expect(!is_hot_among(WINDOW_KEYS));
}

Test(keep, only_the_three_rules_can_be_set)
{
    cd_keep_rule rule;
    cr_expect(cd_keep_rule_parse("never", &rule) && rule == CD_KEEP_NEVER);
    cr_expect(!cd_keep_rule_parse("unset", &rule));
}
