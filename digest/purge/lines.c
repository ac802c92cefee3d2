#include "digest/purge/lines.h"

#include <inttypes.h>
#include <stdio.h>

static const char *const kind_names[CD_PURGE_KINDS] = {
    [CD_PURGE_URL] = "url",       [CD_PURGE_BAN] = "ban", [CD_PURGE_EVERYTHING] = "everything",
    [CD_PURGE_PREFIX] = "prefix", [CD_PURGE_TAG] = "tag",
};

static const char *const mode_names[CD_PURGE_MODES] = {
    [CD_PURGE_HARD] = "hard", [CD_PURGE_SOFT] = "soft", [CD_PURGE_REFRESH] = "refresh"};

/* Gives `count` if it is not there. */
static unsigned find_name(slice word, const char *const *names, unsigned count)
{
    unsigned i = 0;
    while (i < count && !slice_is(word, names[i]))
        i++;
    return i;
}

static bool to_uint32(slice word, uint32_t *value)
{
    uint64_t wide;
    const bool ok = slice_to_uint(word, 10, &wide) && wide <= UINT32_MAX;
    *value = (uint32_t)wide;
    return ok;
}

cd_words cd_fetch_id_format(cd_fetch_id fetch)
{
    cd_words out;
    if (fetch.inherited || fetch.follows != 0)
        snprintf(out.text, sizeof out.text, "%" PRIu64 "+%" PRIu32, fetch.began, fetch.follows);
    else
        snprintf(out.text, sizeof out.text, "%" PRIu64, fetch.began);
    return out;
}

bool cd_fetch_id_parse(slice word, cd_fetch_id *fetch)
{
    *fetch = (cd_fetch_id){.inherited = slice_has(word, "+")};
    return slice_to_uint(slice_until(&word, '+'), 10, &fetch->began) &&
           (!fetch->inherited || to_uint32(word, &fetch->follows));
}

const char *cd_purge_kind_name(cd_purge_kind kind)
{
    return kind_names[kind];
}

cd_words cd_purge_format(const cd_purge *purge)
{
    char times[40] = "";
    if (purge->mode == CD_PURGE_SOFT && purge->times.given)
        snprintf(times, sizeof times, ":%" PRId32 ":%" PRId32 ":%" PRId32, purge->times.ttl_s,
                 purge->times.grace_s, purge->times.keep_s);
    cd_words out;
    snprintf(out.text, sizeof out.text, "%s %s%s %" PRIu64 " %" PRIu32, kind_names[purge->kind],
             mode_names[purge->mode], times, purge->moment, purge->id);
    return out;
}

static bool take_seconds(slice *rest, int32_t *seconds)
{
    const slice word = slice_until(rest, ':');
    const bool negative = slice_starts(word, "-");
    uint32_t value;
    const bool ok = to_uint32(slice_from(word, negative), &value) && value <= INT32_MAX;
    *seconds = negative || !ok ? -1 : (int32_t)value;
    return ok;
}

static bool parse_mode(slice word, cd_purge *purge)
{
    purge->mode = (cd_purge_mode)find_name(slice_until(&word, ':'), mode_names, CD_PURGE_MODES);
    if (word.len == 0)
        return purge->mode < CD_PURGE_MODES;
    cd_soft_times *times = &purge->times;
    times->given = true;
    return purge->mode == CD_PURGE_SOFT && take_seconds(&word, &times->ttl_s) &&
           take_seconds(&word, &times->grace_s) && take_seconds(&word, &times->keep_s) &&
           word.len == 0;
}

bool cd_purge_parse(slice line, cd_purge *purge)
{
    *purge = (cd_purge){0};
    purge->kind = (cd_purge_kind)find_name(slice_word(&line), kind_names, CD_PURGE_KINDS);
    const bool ok = purge->kind < CD_PURGE_KINDS && parse_mode(slice_word(&line), purge) &&
                    slice_to_uint(slice_word(&line), 10, &purge->moment) &&
                    to_uint32(slice_word(&line), &purge->id);
    purge->text = slice_trim(line);
    return ok;
}

cd_words cd_copy_format(const cd_copy *copy)
{
    cd_words out = cd_fetch_id_format(copy->fetch);
    const size_t len = strlen(out.text);
    snprintf(out.text + len, sizeof out.text - len, " %" PRIu32 " %" PRIu32, copy->fresh_until,
             copy->usable_until);
    return out;
}

bool cd_copy_parse(slice line, cd_copy *copy)
{
    *copy = (cd_copy){0};
    const bool ok = cd_fetch_id_parse(slice_word(&line), &copy->fetch) &&
                    to_uint32(slice_word(&line), &copy->fresh_until) &&
                    to_uint32(slice_word(&line), &copy->usable_until);
    copy->name = slice_trim(slice_until(&line, '\t'));
    copy->url = slice_trim(slice_until(&line, '\t'));
    copy->tags = slice_trim(line);
    return ok && copy->name.len > 0;
}

/* Appends to the purge's text, which is in `room`. A plus is itself, as it is in a path. */
static bool append_decoded(slice value, char *room, cd_purge *purge)
{
    for (size_t i = 0; i < value.len; i++) {
        uint64_t c = (unsigned char)value.at[i];
        if (c == '%') {
            if (value.len - i < 3 || !slice_to_uint((slice){value.at + i + 1, 2}, 16, &c))
                return false;
            i += 2;
        }
        room[purge->text.len++] = (char)c;
    }
    return true;
}

static const char *take_argument(slice value, char *room, cd_purge *purge)
{
    const slice name = slice_until(&value, '=');
    const bool is_on = value.len == 0 || slice_is(value, "1") || slice_is(value, "true");
    const cd_purge_kind kind = (cd_purge_kind)find_name(name, kind_names, CD_PURGE_KINDS);
    if (slice_is(name, "soft") || kind == CD_PURGE_EVERYTHING) {
        if (!is_on)
            return slice_is(value, "0") || slice_is(value, "false")
                       ? NULL
                       : "soft and everything take no value, or 1 or 0";
        value.len = 0;
    }
    if (slice_is(name, "soft")) {
        purge->mode = CD_PURGE_SOFT;
        return NULL;
    }
    if (kind == CD_PURGE_KINDS || kind == CD_PURGE_BAN)
        return "the arguments are url, prefix, tag, everything and soft; write a URL's & as %26";
    if (kind == CD_PURGE_TAG && purge->kind == CD_PURGE_TAG)
        room[purge->text.len++] = ' ';
    else if (purge->kind != CD_PURGE_KINDS)
        return "give only one of url, prefix, tag and everything";
    purge->kind = kind;
    return append_decoded(value, room, purge) ? NULL : "a % is not followed by two hex digits";
}

const char *cd_purge_parse_query(slice query, char *room, cd_purge *purge)
{
    *purge = (cd_purge){.kind = CD_PURGE_KINDS, .text = {room, 0}};
    while (query.len > 0) {
        const slice argument = slice_until(&query, '&');
        const char *fault = argument.len > 0 ? take_argument(argument, room, purge) : NULL;
        if (fault)
            return fault;
    }
    if (purge->kind == CD_PURGE_KINDS)
        return "give one of url, prefix, tag and everything";
    return cd_purge_fault(purge);
}
