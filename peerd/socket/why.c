#include "peerd/socket/why.h"

#include "peerd/node/events.h"

static bool note(session *s, unshared_kind kind, slice rest, cd_error *err)
{
    const slice reason = slice_word(&rest);
    cd_key key;
    slice url;
    if (!session_take_object(s, slice_trim(rest), &key, &url, err))
        return false;
    node_unshared(s->services.node, kind, reason, &key, url);
    return true;
}

static bool do_not_advertised(session *s, slice rest, cd_error *err)
{
    return note(s, NOT_ADVERTISED, rest, err);
}

static bool do_not_fetched(session *s, slice rest, cd_error *err)
{
    return note(s, NOT_FETCHED, rest, err);
}

static bool reply(session *s, uint64_t id, cd_error *err)
{
    json_t *answers = id <= UINT32_MAX ? why_answers(s->services.why, (uint32_t)id) : NULL;
    if (!answers)
        return CD_FAIL(err, CD_INVALID, "that is not one of the last %d questions; ask again",
                       WHY_QUESTIONS);
    return session_reply_json(s, answers, err);
}

static bool do_why(session *s, slice url, cd_error *err)
{
    cd_key key;
    return session_take_key(s, url, &key, err) && reply(s, why_ask(s->services.why, url), err);
}

static bool do_why_answers(session *s, slice rest, cd_error *err)
{
    uint64_t id;
    if (!slice_to_uint(rest, 10, &id))
        return CD_FAIL(err, CD_INVALID, "why-answers takes the id that why gave");
    return reply(s, id, err);
}

const command why_commands[] = {
    {"not-advertised", do_not_advertised, COMMAND_EVENT},
    {"not-fetched", do_not_fetched, COMMAND_EVENT},
    {"why", do_why, COMMAND_QUERY},
    {"why-answers", do_why_answers, COMMAND_QUERY},
    {0},
};
