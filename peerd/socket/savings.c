#include "peerd/socket/savings.h"

#include "peerd/node/events.h"
#include "peerd/status/mesh_view.h"

static bool do_served(session *s, slice rest, cd_error *err)
{
    const slice size = slice_word(&rest);
    uint64_t body_bytes = SIZE_UNKNOWN;
    if (!slice_is(size, "-") && !slice_to_uint(size, 10, &body_bytes))
        return CD_FAIL(err, CD_INVALID, "served takes a number of bytes or -, then a URL");
    cd_key key;
    slice url;
    if (!session_take_object(s, slice_trim(rest), &key, &url, err))
        return false;
    node_served(s->services.node, &key, url, body_bytes);
    return true;
}

static bool do_error_prevented(session *s, slice object, cd_error *err)
{
    cd_key key;
    slice url;
    if (!session_take_object(s, object, &key, &url, err))
        return false;
    node_error_prevented(s->services.node, url);
    return true;
}

static bool do_mesh(session *s, slice when, cd_error *err)
{
    const bool asks_now = s->trusted && slice_is(when, "now");
    return session_reply_json(s, mesh_view_json(s->services.status, asks_now), err);
}

const command savings_commands[] = {
    {"served", do_served, COMMAND_EVENT},
    {"error-prevented", do_error_prevented, COMMAND_EVENT},
    {"mesh", do_mesh, COMMAND_QUERY},
    {0},
};
