#include "digest/purge/purge.h"

#include <strings.h>

#include "digest/purge/tags.h"
#include "digest/purge/url.h"

static bool drop_suffix(slice *text, const char *suffix)
{
    const size_t len = strlen(suffix);
    const bool found = text->len > len && slice_is(slice_from(*text, text->len - len), suffix);
    text->len -= found ? len : 0;
    return found;
}

cd_url_parts cd_url_split(slice text)
{
    if (text.len > 0 && text.at[0] == '/')
        return (cd_url_parts){true, {text.at, 0}, slice_from(text, 1)};
    size_t i = 0;
    while (i < text.len && (text.at[i] | 0x20) >= 'a' && (text.at[i] | 0x20) <= 'z')
        i++;
    if (i == 0 || !slice_starts(slice_from(text, i), "://"))
        return (cd_url_parts){false, {text.at, 0}, text};
    const slice scheme = {text.at, i};
    size_t host = i + 3;
    for (i = host; i < text.len && text.at[i] != '/' && text.at[i] != '?' && text.at[i] != '#'; i++)
        if (text.at[i] == '@')
            host = i + 1;
    cd_url_parts parts = {true, {text.at + host, i - host}, slice_from(text, i)};
    drop_suffix(&parts.host, slice_is_anycase(scheme, "https") ? ":443" : ":80");
    if (slice_starts(parts.path, "/"))
        parts.path = slice_from(parts.path, 1);
    return parts;
}

static bool begins_with(slice text, slice start)
{
    return text.len >= start.len && (start.len == 0 || memcmp(text.at, start.at, start.len) == 0);
}

static bool is_same(slice a, slice b)
{
    return a.len == b.len && begins_with(a, b);
}

static bool matches_url(const cd_purge *purge, slice url)
{
    const cd_url_parts wanted = cd_url_split(purge->text);
    const cd_url_parts found = cd_url_split(url);
    if (url.len == 0 || wanted.is_url != found.is_url || !begins_with(found.path, wanted.path))
        return false;
    if (wanted.host.len > 0 && found.host.len > 0 &&
        (wanted.host.len != found.host.len ||
         strncasecmp(wanted.host.at, found.host.at, found.host.len) != 0))
        return false;
    return purge->kind == CD_PURGE_PREFIX || found.path.len == wanted.path.len ||
           found.path.at[wanted.path.len] == '#';
}

static bool matches_tags(slice wanted, slice tags)
{
    for (slice tag; tags.len > 0 && (tag = slice_word(&tags)).len > 0;) {
        if (slice_is(tag, CD_EVERY_TAG))
            return true;
        for (slice rest = wanted; rest.len > 0;)
            if (is_same(slice_word(&rest), tag))
                return true;
    }
    return false;
}

bool cd_purge_matches(const cd_purge *purge, const cd_copy *copy)
{
    switch (purge->kind) {
    case CD_PURGE_URL:
        return is_same(purge->text, copy->name) || matches_url(purge, cd_copy_url(copy));
    case CD_PURGE_PREFIX:
        return matches_url(purge, cd_copy_url(copy));
    case CD_PURGE_TAG:
        return matches_tags(purge->text, copy->tags);
    default:
        return purge->kind == CD_PURGE_EVERYTHING;
    }
}

/* The text must be safe as a line of the socket and of HTTP. */
static const char *text_fault(const cd_purge *purge)
{
    const bool is_url = purge->kind == CD_PURGE_URL || purge->kind == CD_PURGE_PREFIX;
    _Static_assert(CD_PURGE_MAX_TEXT_BYTES == 16384, "the message names the limit");
    if (purge->text.len > CD_PURGE_MAX_TEXT_BYTES)
        return "it is too long: siblings take at most 16384 bytes";
    for (size_t i = 0; i < purge->text.len; i++) {
        const unsigned char c = (unsigned char)purge->text.at[i];
        if (c < ' ' || c == 0x7f)
            return "it has a control character";
        if (c == ' ' && is_url)
            return "the URL has a space; write it as %20";
    }
    return NULL;
}

const char *cd_purge_fault(const cd_purge *purge)
{
    static const char *const missing[CD_PURGE_KINDS] = {
        [CD_PURGE_URL] = "the URL is missing",
        [CD_PURGE_BAN] = "the ban is missing",
        [CD_PURGE_PREFIX] = "the prefix is missing",
        [CD_PURGE_TAG] = "the tag is missing",
    };
    if (purge->kind >= CD_PURGE_KINDS || purge->mode >= CD_PURGE_MODES)
        return "it is of an unknown kind";
    if (purge->kind == CD_PURGE_BAN && purge->mode != CD_PURGE_HARD)
        return "a ban cannot be soft";
    if (purge->kind != CD_PURGE_URL && purge->mode == CD_PURGE_REFRESH)
        return "only a URL can be refreshed";
    if (purge->kind == CD_PURGE_EVERYTHING)
        return purge->text.len > 0 ? "a purge of everything takes no URL" : NULL;
    if (purge->text.len == 0 || slice_trim(purge->text).len == 0)
        return missing[purge->kind];
    if (purge->kind == CD_PURGE_PREFIX && !cd_url_split(purge->text).is_url)
        return "a prefix starts with http://, https:// or a slash";
    return text_fault(purge);
}
