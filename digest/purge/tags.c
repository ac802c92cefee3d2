#include "digest/purge/tags.h"

#include <strings.h>

bool cd_is_tag_header(slice name, slice extra)
{
    static const char *const known[] = {"surrogate-key", "xkey", "cache-tag", "cache-tags",
                                        "cache-groups"};
    for (size_t i = 0; i < sizeof known / sizeof *known; i++)
        if (slice_is_anycase(name, known[i]))
            return true;
    return extra.len > 0 && name.len == extra.len && strncasecmp(name.at, extra.at, name.len) == 0;
}

/* False if there is no room. */
static bool put(cd_tags *tags, char c)
{
    if (tags->len == tags->capacity)
        return false;
    tags->text[tags->len++] = c;
    return true;
}

static bool end_tag(cd_tags *tags)
{
    return tags->len == 0 || tags->text[tags->len - 1] == ' ' || put(tags, ' ');
}

static bool is_separator(char c)
{
    return (unsigned char)c <= ' ' || c == ',' || c == 0x7f;
}

static bool add_words(cd_tags *tags, slice value)
{
    for (size_t i = 0; i < value.len; i++) {
        if (is_separator(value.at[i]))
            continue;
        if ((i == 0 || is_separator(value.at[i - 1])) && !end_tag(tags))
            return false;
        if (!put(tags, value.at[i]))
            return false;
    }
    return true;
}

/* Takes a string of RFC 9651 off `rest`, which is just after its opening quote. */
static bool take_string(slice *rest, cd_tags *tags)
{
    bool ok = !tags || slice_starts(*rest, "\"") || end_tag(tags);
    size_t i = 0;
    for (; i < rest->len && rest->at[i] != '"'; i++) {
        i += rest->at[i] == '\\' && i + 1 < rest->len;
        if (!tags)
            continue;
        if ((unsigned char)rest->at[i] <= ' ' || rest->at[i] == 0x7f)
            ok = ok && put(tags, '%') && put(tags, '2') && put(tags, '0');
        else
            ok = ok && put(tags, rest->at[i]);
    }
    *rest = slice_from(*rest, i + (i < rest->len));
    return ok;
}

/* RFC 9875: a list of strings, whose parameters are ignored. A space in one becomes %20. */
static bool add_groups(cd_tags *tags, slice value)
{
    bool is_parameter = false;
    while (value.len > 0) {
        const char c = value.at[0];
        value = slice_from(value, 1);
        if (c == ';' || c == ',')
            is_parameter = c == ';';
        else if (c == '"' && !take_string(&value, is_parameter ? NULL : tags))
            return false;
    }
    return true;
}

void cd_tags_add(cd_tags *tags, slice name, slice value, slice extra)
{
    if (!cd_is_tag_header(name, extra) || slice_is(cd_tags_text(tags), CD_EVERY_TAG))
        return;
    const bool is_groups = slice_is_anycase(name, "cache-groups");
    if (is_groups ? add_groups(tags, value) : add_words(tags, value))
        return;
    tags->text[0] = CD_EVERY_TAG[0];
    tags->len = 1;
}
