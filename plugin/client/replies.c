#include "plugin/client/replies.h"

/* NAME=HOST:PORT or NAME=[IPV6]:PORT. */
static bool parse_sibling(slice text, peerd_sibling *out)
{
    const slice name = slice_until(&text, '=');
    const char *colon = memrchr(text.at, ':', text.len);
    if (!colon)
        return false;
    slice host = {text.at, (size_t)(colon - text.at)};
    uint64_t port;
    if (!slice_to_uint(slice_from(text, host.len + 1), 10, &port) || port > UINT16_MAX)
        return false;
    if (host.len > 2 && host.at[0] == '[' && host.at[host.len - 1] == ']')
        host = (slice){host.at + 1, host.len - 2};
    if (name.len == 0 || name.len >= sizeof out->name || host.len == 0 ||
        host.len >= sizeof out->host)
        return false;
    *out = (peerd_sibling){.port = (uint16_t)port};
    memcpy(out->name, name.at, name.len);
    memcpy(out->host, host.at, host.len);
    return true;
}

bool reply_parse_siblings(slice list, peerd_sibling *siblings, size_t capacity, size_t *count)
{
    *count = 0;
    if (slice_is(list, "-"))
        return true;
    size_t taken = 0;
    for (; list.len > 0 && taken < capacity; taken++)
        if (!parse_sibling(slice_until(&list, ','), &siblings[taken]))
            return false;
    *count = taken;
    return true;
}

static peerd_keep parse_keep(slice word)
{
    if (slice_is(word, "keep"))
        return PEERD_KEEP_YES;
    return slice_is(word, "nokeep") ? PEERD_KEEP_NO : PEERD_KEEP_DEFAULT;
}

bool reply_parse_acquire(slice notice, acquire_reply *reply)
{
    *reply = (acquire_reply){.kind = ACQUIRE_ORIGIN};
    if (!slice_to_uint(slice_word(&notice), 10, &reply->id))
        return false;
    const slice kind = slice_word(&notice);
    if (slice_is(kind, "wait")) {
        uint64_t wait_ms;
        if (!slice_to_uint(slice_word(&notice), 10, &wait_ms) || wait_ms > UINT32_MAX)
            return false;
        reply->kind = ACQUIRE_WAIT;
        reply->wait_ms = (uint32_t)wait_ms;
    } else if (slice_is(kind, "sibling")) {
        reply->kind = ACQUIRE_SIBLING;
        reply->keep = parse_keep(slice_word(&notice));
        reply->text = slice_word(&notice);
    } else if (slice_is(kind, "error")) {
        reply->kind = ACQUIRE_ERROR;
        reply->text = slice_trim(notice);
    } else if (!slice_is(kind, "origin")) {
        return false;
    }
    return true;
}

slice reply_unknown_command(slice error)
{
    static const char prefix[] = "there is no command \"";
    if (!slice_starts(error, prefix))
        return slice_of("");
    slice rest = slice_from(error, strlen(prefix));
    return slice_until(&rest, '"');
}
