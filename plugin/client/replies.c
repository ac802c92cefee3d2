#include "plugin/client/replies.h"

#include <inttypes.h>
#include <stdio.h>

#include "plugin/client/greeting.h"

static const struct {
    peerd_question_flag flag;
    const char *word;
} question_flags[] = {
    {PEERD_TAKE_STALE, "take-stale"},
    {PEERD_HAVE_STALE, "have-stale"},
    {PEERD_NO_WAIT, "no-wait"},
    {PEERD_ORIGIN_FAILED, "origin-failed"},
};

enum { FLAG_COUNT = sizeof question_flags / sizeof *question_flags };

acquire_command acquire_format(uint64_t id, const peerd_question *question, bool greeted_back)
{
    acquire_command command;
    const bool again = question->attempt == PEERD_AGAIN;
    const bool has_options = greeted_back && (question->flags || question->wait_ms);
    const char *name = has_options ? "acquire-with" : again ? "acquire-again" : "acquire";
    char *to = command.text + sprintf(command.text, "%s %" PRIu64, name, id);
    char separator = ' ';
    if (question->variant != 0) {
        to += sprintf(to, " variant=%" PRIx64, question->variant);
        separator = ',';
    }
    if (!has_options)
        return command;
    to += sprintf(to, "%cwait=%" PRIu32 "%s", separator, question->wait_ms, again ? ",again" : "");
    for (size_t i = 0; i < FLAG_COUNT; i++)
        if (question->flags & question_flags[i].flag)
            to += sprintf(to, ",%s", question_flags[i].word);
    return command;
}

static bool parse_ms(slice text, uint32_t *ms)
{
    uint64_t value;
    if (!slice_to_uint(text, 10, &value) || value > UINT32_MAX)
        return false;
    *ms = (uint32_t)value;
    return true;
}

bool acquire_parse_options(slice list, peerd_question *question)
{
    bool ok = true;
    while (ok && list.len > 0) {
        slice value = slice_until(&list, ',');
        const slice name = slice_until(&value, '=');
        if (slice_is(name, "again"))
            question->attempt = PEERD_AGAIN;
        else if (slice_is(name, "variant"))
            ok = slice_to_uint(value, 16, &question->variant);
        else if (slice_is(name, "wait"))
            ok = parse_ms(value, &question->wait_ms);
        for (size_t i = 0; i < FLAG_COUNT; i++)
            if (slice_is(name, question_flags[i].word))
                question->flags |= question_flags[i].flag;
    }
    return ok;
}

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
    for (; list.len > 0 && taken < capacity; taken++) {
        slice item = slice_until(&list, ',');
        if (!parse_sibling(slice_until(&item, ';'), &siblings[taken]))
            return false;
    }
    *count = taken;
    return true;
}

/* The proof goes into a header, so it may have only what a proof has. */
bool reply_parse_offer(slice item, peerd_offer *offer)
{
    *offer = (peerd_offer){0};
    if (!parse_sibling(slice_until(&item, ';'), &offer->sibling))
        return false;
    if (item.len == 0)
        return true;
    offer->proxy = proxy_named(slice_until(&item, ';'));
    offer->features = features_parse(slice_until(&item, ';'), '+');
    const slice proof = slice_until(&item, ';');
    const slice tls_name = slice_until(&item, ';');
    if (proof.len >= sizeof offer->proof || tls_name.len >= sizeof offer->tls_name)
        return false;
    memcpy(offer->tls_name, tls_name.at, tls_name.len);
    memcpy(offer->proof, proof.at, proof.len);
    return strspn(offer->proof, "0123456789abcdef.") == proof.len;
}

static peerd_keep parse_keep(slice word)
{
    if (slice_is(word, "keep"))
        return PEERD_KEEP_YES;
    if (slice_is(word, "spare"))
        return PEERD_KEEP_SPARE;
    return slice_is(word, "nokeep") ? PEERD_KEEP_NO : PEERD_KEEP_DEFAULT;
}

static bool parse_fields(slice rest, acquire_reply *reply)
{
    for (slice value; (value = slice_word(&rest)).len > 0;) {
        const slice name = slice_until(&value, '=');
        if (slice_is(name, "fetch"))
            reply->fetch = value;
        else if (slice_is(name, "lease"))
            reply->leased = true;
        else if (slice_is(name, "left") && !parse_ms(value, &reply->left_ms))
            return false;
    }
    return true;
}

bool reply_parse_acquire(slice notice, acquire_reply *reply)
{
    *reply = (acquire_reply){.kind = ACQUIRE_ORIGIN, .fetch = slice_of("")};
    if (!slice_to_uint(slice_word(&notice), 10, &reply->id))
        return false;
    const slice kind = slice_word(&notice);
    if (slice_is(kind, "wait")) {
        reply->kind = ACQUIRE_WAIT;
        return parse_ms(slice_word(&notice), &reply->wait_ms);
    }
    if (slice_is(kind, "error")) {
        reply->kind = ACQUIRE_ERROR;
        reply->text = slice_trim(notice);
        return true;
    }
    if (slice_is(kind, "sibling") || slice_is(kind, "stale")) {
        reply->kind = slice_is(kind, "stale") ? ACQUIRE_STALE : ACQUIRE_SIBLING;
        reply->keep = parse_keep(slice_word(&notice));
        reply->text = slice_word(&notice);
    } else if (slice_is(kind, "busy")) {
        reply->kind = ACQUIRE_BUSY;
    } else if (!slice_is(kind, "origin")) {
        return false;
    }
    return parse_fields(notice, reply);
}

bool reply_parse_take(slice notice, take_order *take)
{
    if (!slice_is(slice_word(&notice), "take") ||
        !slice_to_uint(slice_word(&notice), 10, &take->number) ||
        !reply_parse_offer(slice_word(&notice), &take->offer))
        return false;
    take->fetch = slice_word(&notice);
    slice_until(&take->fetch, '=');
    take->descriptor = slice_word(&notice);
    take->may_evict = slice_is(slice_word(&notice), "evict=1");
    return take->descriptor.len > 0;
}

slice reply_unknown_command(slice error)
{
    static const char prefix[] = "there is no command \"";
    if (!slice_starts(error, prefix))
        return slice_of("");
    slice rest = slice_from(error, strlen(prefix));
    return slice_until(&rest, '"');
}
