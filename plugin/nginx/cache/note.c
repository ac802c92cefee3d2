#include "plugin/nginx/cache/note.h"

#include <fcntl.h>
#include <unistd.h>

#include "digest/util/moment.h"

/*
 * A note is "URL\nTAGS", these numbers in hexadecimal, and the mark. A head ends with an empty
 * line, so an origin cannot write one. A moment holds only until the next boot, so the time of day
 * is there too.
 */
enum { BOOT, BEGAN, BEGAN_UNIX_MS, FOLLOWS, INHERITED, NOTE_BYTES, FIELDS };
static const size_t digits[FIELDS] = {12, 16, 12, 8, 1, 4};
#define MARK "peerd1"

/* 0 if the kernel does not say. */
static uint64_t boot_id(void)
{
    enum { UUID_BYTES = 36 };
    static _Thread_local uint64_t id;
    static _Thread_local bool is_read;
    if (is_read)
        return id;
    is_read = true;
    const int fd = open("/proc/sys/kernel/random/boot_id", O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return 0;
    char uuid[UUID_BYTES];
    if (read(fd, uuid, sizeof uuid) == UUID_BYTES)
        slice_to_uint((slice){uuid + UUID_BYTES - digits[BOOT], digits[BOOT]}, 16, &id);
    close(fd);
    return id;
}

size_t nginx_note_bytes(const nginx_note *note)
{
    return note->url.len + 1 + note->tags.len + NGINX_NOTE_FOOTER_BYTES;
}

static char *put(char *to, slice text)
{
    return text.len > 0 ? mempcpy(to, text.at, text.len) : to;
}

void nginx_note_write(const nginx_note *note, char *to)
{
    const uint64_t fields[FIELDS] = {
        [BOOT] = boot_id(),
        [BEGAN] = note->fetch.began,
        [BEGAN_UNIX_MS] = moment_to_unix_ms(note->fetch.began),
        [FOLLOWS] = note->fetch.follows,
        [INHERITED] = note->fetch.inherited,
        [NOTE_BYTES] = nginx_note_bytes(note),
    };
    to = put(put(put(to, note->url), slice_of("\n")), note->tags);
    for (size_t i = 0; i < FIELDS; i++)
        for (size_t digit = digits[i]; digit-- > 0;)
            *to++ = "0123456789abcdef"[fields[i] >> 4 * digit & 15];
    put(to, slice_of(MARK));
}

static bool parse_footer(slice footer, uint64_t fields[static FIELDS])
{
    for (size_t i = 0; i < FIELDS; i++) {
        if (!slice_to_uint((slice){footer.at, digits[i]}, 16, &fields[i]))
            return false;
        footer = slice_from(footer, digits[i]);
    }
    return slice_is(footer, MARK) && fields[NOTE_BYTES] > NGINX_NOTE_FOOTER_BYTES;
}

nginx_note nginx_note_take(slice *head)
{
    uint64_t fields[FIELDS];
    if (head->len < NGINX_NOTE_FOOTER_BYTES ||
        !parse_footer(slice_from(*head, head->len - NGINX_NOTE_FOOTER_BYTES), fields) ||
        fields[NOTE_BYTES] > head->len)
        return (nginx_note){0};
    head->len -= (size_t)fields[NOTE_BYTES];
    slice rest = {head->at + head->len, (size_t)fields[NOTE_BYTES] - NGINX_NOTE_FOOTER_BYTES};
    const slice url = slice_until(&rest, '\n');
    const bool is_of_this_boot = fields[BOOT] != 0 && fields[BOOT] == boot_id();
    const cd_fetch_id fetch = {
        .began = is_of_this_boot ? fields[BEGAN] : moment_of_unix_ms(fields[BEGAN_UNIX_MS]),
        .follows = (uint32_t)fields[FOLLOWS],
        .inherited = fields[INHERITED] != 0,
    };
    return (nginx_note){true, fetch, url, rest};
}
