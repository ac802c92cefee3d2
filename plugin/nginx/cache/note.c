#include "plugin/nginx/cache/note.h"

/*
 * A note is "URL\nHEADERS", and then its time, its length and this mark. A head ends with an empty
 * line, so an origin cannot write one.
 */
#define MARK "peerd1"

enum { TIME_DIGITS = 12, LENGTH_DIGITS = 4 };
enum { FOOTER_BYTES = TIME_DIGITS + LENGTH_DIGITS + sizeof MARK - 1 };

size_t nginx_note_bytes(const nginx_note *note)
{
    return note->url.len + 1 + note->headers.len + FOOTER_BYTES;
}

static char *put_hex(char *to, uint64_t value, size_t digits)
{
    for (size_t i = digits; i-- > 0; value >>= 4)
        to[i] = "0123456789abcdef"[value & 15];
    return to + digits;
}

static char *put(char *to, slice text)
{
    return text.len > 0 ? mempcpy(to, text.at, text.len) : to;
}

void nginx_note_write(const nginx_note *note, char *to)
{
    to = put(put(put(to, note->url), slice_of("\n")), note->headers);
    to = put_hex(to, note->began_ms, TIME_DIGITS);
    to = put_hex(to, nginx_note_bytes(note), LENGTH_DIGITS);
    put(to, slice_of(MARK));
}

nginx_note nginx_note_take(slice *head)
{
    if (head->len < FOOTER_BYTES)
        return (nginx_note){0};
    const slice footer = slice_from(*head, head->len - FOOTER_BYTES);
    uint64_t began_ms;
    uint64_t bytes;
    if (!slice_is(slice_from(footer, TIME_DIGITS + LENGTH_DIGITS), MARK) ||
        !slice_to_uint((slice){footer.at, TIME_DIGITS}, 16, &began_ms) ||
        !slice_to_uint((slice){footer.at + TIME_DIGITS, LENGTH_DIGITS}, 16, &bytes) ||
        bytes < FOOTER_BYTES || bytes > head->len)
        return (nginx_note){0};
    head->len -= (size_t)bytes;
    slice rest = {head->at + head->len, (size_t)bytes - FOOTER_BYTES};
    const slice url = slice_until(&rest, '\n');
    return (nginx_note){began_ms, url, rest};
}
