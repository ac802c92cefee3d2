#include "peerd/socket/drain.h"

#define MAX_OBJECT_BYTES (UINT64_C(1) << 44)

static void send_line(void *context, slice line)
{
    session *s = context;
    cd_buf_put(&s->notices, line.at, line.len);
    if (s->wake)
        s->wake(s);
}

void drain_use_session(session *s, bool used)
{
    if (used == (s->handover.send != NULL))
        return;
    if (used) {
        s->handover = (handover_link){send_line, s};
        drain_add_link(s->services.drain, &s->handover);
    } else {
        drain_remove_link(s->services.drain, &s->handover);
        s->handover.send = NULL;
    }
}

static bool do_drain(session *s, slice rest, cd_error *err)
{
    uint64_t timeout_ms;
    if (!slice_to_uint(rest, 10, &timeout_ms) || timeout_ms > UINT32_MAX)
        return CD_FAIL(err, CD_INVALID, "drain takes a timeout in milliseconds");
    return drain_begin(s->services.drain, timeout_ms, err);
}

static bool do_undrain(session *s, slice ignored, cd_error *err)
{
    (void)ignored, (void)err;
    drain_undo(s->services.drain);
    return true;
}

static bool do_progress(session *s, slice ignored, cd_error *err)
{
    (void)ignored;
    return session_reply_json(s, drain_progress(s->services.drain), err);
}

static bool do_object(session *s, slice rest, cd_error *err)
{
    proxy_object object;
    const bool has_size =
        slice_to_uint(slice_word(&rest), 10, &object.bytes) && object.bytes <= MAX_OBJECT_BYTES;
    object.descriptor = slice_word(&rest);
    object.url = slice_trim(rest);
    if (!has_size || !is_descriptor(object.descriptor) || object.url.len > PEERD_MAX_URL_BYTES)
        return CD_FAIL(err, CD_INVALID,
                       "object takes a size, a descriptor of up to %d KiB, then a URL",
                       MAX_DESCRIPTOR_BYTES >> 10);
    if (!session_take_key(s, object.url, &object.key, err))
        return false;
    if (slice_starts(object.url, "key:"))
        object.url.len = 0;
    drain_list_object(s->services.drain, &s->handover, &object);
    return true;
}

static bool do_objects_end(session *s, slice ignored, cd_error *err)
{
    (void)ignored, (void)err;
    drain_end_list(s->services.drain, &s->handover);
    return true;
}

static bool do_taken(session *s, slice rest, cd_error *err)
{
    uint64_t number;
    const bool has_number = slice_to_uint(slice_word(&rest), 10, &number);
    for (take_result r = TAKE_STORED; has_number && r <= TAKE_GONE; r++) {
        if (slice_is(slice_trim(rest), take_result_name(r))) {
            drain_taken(s->services.drain, &s->handover, number, r);
            return true;
        }
    }
    return CD_FAIL(err, CD_INVALID,
                   "taken takes a number, then stored, held, full, failed or gone");
}

const command drain_commands[] = {
    {"object", do_object, COMMAND_EVENT},
    {"objects-end", do_objects_end, COMMAND_EVENT},
    {"taken", do_taken, COMMAND_EVENT},
    {"drain", do_drain, COMMAND_ADMIN},
    {"undrain", do_undrain, COMMAND_ADMIN},
    {"drain-progress", do_progress, COMMAND_QUERY},
    {0},
};
