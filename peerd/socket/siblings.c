#include "peerd/socket/siblings.h"

#include "peerd/socket/drain.h"
#include "plugin/client/greeting.h"

static bool do_siblings(session *s, slice ignored, cd_error *err)
{
    (void)ignored, (void)err;
    session_note_proxy(s);
    mesh_write_directory(s->services.node->mesh, s->greeted, &s->replies);
    return true;
}

static bool do_hello(session *s, slice rest, cd_error *err)
{
    if (!s->trusted)
        return CD_FAIL(err, CD_INVALID,
                       "only root, peerd's user or group, and socket-owner may use hello");
    mesh_remove_proxy_part(s->services.node->mesh, &s->part);
    s->greeted = true;
    s->part.kind = proxy_named(slice_word(&rest));
    slice_word(&rest); /* its version */
    s->features = s->part.features = features_parse(slice_word(&rest), ',');
    session_note_proxy(s);
    cd_buf_printf(&s->notices, "@hello " PACKAGE_VERSION " %s\n", features_format(~0U, ',').text);
    drain_use_session(s, s->features & PEERD_HANDOVER);
    return true;
}

const command sibling_commands[] = {
    {"siblings", do_siblings, COMMAND_QUERY},
    {"hello", do_hello, COMMAND_OPEN_EVENT},
    {0},
};
