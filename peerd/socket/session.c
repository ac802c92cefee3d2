#include "peerd/socket/session.h"

#include <stdlib.h>

bool session_take_key(const session *s, slice url, cd_key *key, cd_error *err)
{
    if (url.len == 0)
        return CD_FAIL(err, CD_INVALID, "the URL is missing");
    *key = node_key_of(s->services.node, url);
    return true;
}

bool session_take_object(const session *s, slice text, cd_key *key, slice *url, cd_error *err)
{
    const slice name = slice_until(&text, '\t');
    *url = text.len > 0 ? text : name;
    return session_take_key(s, name, key, err);
}

void session_put_siblings(cd_buf *out, const sibling_spec *const *siblings, size_t count,
                          bool with_addresses)
{
    for (size_t i = 0; i < count; i++) {
        cd_buf_puts(out, i == 0 ? " " : ",");
        cd_buf_puts(out, siblings[i]->name);
        if (with_addresses)
            cd_buf_printf(out, "=%s", endpoint_text(&siblings[i]->proxy).text);
    }
    if (count == 0)
        cd_buf_puts(out, " -");
}

bool session_reply_json(session *s, json_t *value, cd_error *err)
{
    char *text = json_dumps(value, JSON_COMPACT | JSON_ENCODE_ANY | JSON_REAL_PRECISION(12));
    json_decref(value);
    if (!text)
        return CD_FAIL_MEMORY(err);
    cd_buf_printf(&s->replies, " %s", text);
    free(text);
    return true;
}

void session_note_proxy(session *s)
{
    if (s->trusted)
        mesh_add_proxy_part(s->services.node->mesh, &s->part);
}

void session_release_notices(session *s)
{
    if (s->notices.len > 0)
        cd_buf_put(&s->replies, s->notices.data, s->notices.len);
    s->replies.failed |= s->notices.failed;
    s->notices.len = 0;
}
