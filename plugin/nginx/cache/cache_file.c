#include "plugin/nginx/cache/cache_file.h"

#include <errno.h>
#include <inttypes.h>
#include <sys/param.h>
#include <time.h>
#include <unistd.h>

#include "plugin/http/date.h"

enum { FORMAT_VERSION = 5, MAX_FIELD_LEN = 128 };

#define KEY_LABEL "\nKEY: "

/* nginx writes a C structure as it lies in memory, so this has the same types in the same order. */
typedef struct file_header {
    uintptr_t version;
    time_t valid_until;
    time_t stale_while_revalidate_s;
    time_t stale_if_error_s;
    time_t last_modified;
    time_t stored;
    uint32_t key_crc;
    uint16_t valid_ms;
    uint16_t response_offset;
    uint16_t body_offset;
    uint8_t etag_len;
    char etag[MAX_FIELD_LEN];
    uint8_t vary_len;
    char vary[MAX_FIELD_LEN];
    cd_key variant;
} file_header;

static uint32_t clamp_time(int64_t time)
{
    return time < 0 ? 0 : time < UINT32_MAX ? (uint32_t)time : UINT32_MAX;
}

/* The response's head is as the upstream sent it. One without a status line gets status 0. */
static void parse_response(slice text, nginx_file *file)
{
    slice status_line = slice_until(&text, '\n');
    const slice version = slice_word(&status_line);
    const slice status = slice_word(&status_line);
    if (!slice_starts(version, "HTTP/") || !slice_to_uint(status, 10, &file->status))
        file->status = 0;
    file->freshness = freshness_empty();
    size_t vary_bytes = 0;
    bool has_other_vary = false;
    while (text.len > 0) {
        slice value = slice_until(&text, '\n');
        const slice name = slice_until(&value, ':');
        freshness_read_dated_header(&file->freshness, name, value);
        if (!slice_is_anycase(name, "vary"))
            continue;
        value = slice_trim(value);
        vary_bytes += value.len;
        has_other_vary |=
            value.len != file->vary.len || memcmp(value.at, file->vary.at, value.len) != 0;
    }
    file->ignores_vary = has_other_vary && vary_bytes > file->vary.len;
}

bool nginx_file_parse(cd_span head, nginx_file *file, cd_error *err)
{
    const char *bytes = (const char *)head.data;
    const size_t key_offset = sizeof(file_header) + strlen(KEY_LABEL);
    file_header h;
    if (head.len < key_offset)
        return CD_FAIL(err, CD_TRUNCATED, "it is too short for a cache file");
    memcpy(&h, bytes, sizeof h);
    if (h.version != FORMAT_VERSION)
        return CD_FAIL(err, CD_UNSUPPORTED, "its format has version %" PRIuPTR ", not %d",
                       h.version, FORMAT_VERSION);
    if (memcmp(bytes + sizeof h, KEY_LABEL, strlen(KEY_LABEL)) != 0 ||
        h.response_offset <= key_offset || h.body_offset < h.response_offset ||
        h.vary_len > MAX_FIELD_LEN)
        return CD_FAIL(err, CD_CORRUPT, "its header is damaged");
    if (head.len < h.body_offset)
        return CD_FAIL(err, CD_TRUNCATED, "it ends inside the response's headers");

    *file = (nginx_file){.key = {bytes + key_offset, h.response_offset - key_offset - 1},
                         .vary = {bytes + offsetof(file_header, vary), h.vary_len},
                         .variant = h.variant,
                         .stored = clamp_time(h.stored),
                         .valid_until = clamp_time(h.valid_until)};
    const uint32_t grace_s = clamp_time(MAX(h.stale_while_revalidate_s, h.stale_if_error_s));
    file->stale_until = clamp_time((int64_t)file->valid_until + grace_s);
    file->head = (slice){bytes + h.response_offset, (size_t)(h.body_offset - h.response_offset)};
    file->note = nginx_note_take(&file->head);
    parse_response(file->head, file);
    return true;
}

slice nginx_head_lines(char *head, size_t len)
{
    enum { FASTCGI_VERSION = 1, FASTCGI_STDOUT = 6, RECORD_HEADER_BYTES = 8 };
    if (len == 0 || head[0] != FASTCGI_VERSION)
        return (slice){head, len};
    size_t kept = 0;
    for (size_t at = 0; at + RECORD_HEADER_BYTES <= len;) {
        const uint8_t *record = (const uint8_t *)head + at;
        const bool is_output = record[1] == FASTCGI_STDOUT;
        const size_t content_bytes = (size_t)record[4] << 8 | record[5];
        const size_t padding_bytes = record[6];
        at += RECORD_HEADER_BYTES;
        /* The last record goes on into the body. */
        const size_t count = content_bytes < len - at ? content_bytes : len - at;
        if (is_output) {
            memmove(head + kept, head + at, count);
            kept += count;
        }
        at += content_bytes + padding_bytes;
    }
    return (slice){head, kept};
}

void nginx_head_tags(slice lines, const nginx_note *note, slice tag_header, cd_tags *tags)
{
    if (nginx_head_is_http2(lines)) {
        cd_tags_add(tags, slice_of("Cache-Tag"),
                    note->is_present ? note->tags : slice_of(CD_EVERY_TAG), tag_header);
        return;
    }
    while (lines.len > 0) {
        slice value = slice_until(&lines, '\n');
        const slice name = slice_until(&value, ':');
        cd_tags_add(tags, name, value, tag_header);
    }
}

int nginx_file_expire(int fd, uint32_t now)
{
    const off_t offset = offsetof(file_header, valid_until);
    const time_t expired = (time_t)now - 1;
    time_t valid_until = 0;
    if (pread(fd, &valid_until, sizeof valid_until, offset) < 0)
        return errno;
    return valid_until > expired && pwrite(fd, &expired, sizeof expired, offset) < 0 ? errno : 0;
}

void nginx_file_invalidate(int fd)
{
    const uintptr_t no_version = 0;
    (void)!pwrite(fd, &no_version, sizeof no_version, offsetof(file_header, version));
}

nginx_admission nginx_file_admission(const nginx_file *file)
{
    const freshness *stated = &file->freshness;
    if (file->status != 200)
        return file->status / 100 == 3 ? NGINX_REDIRECT : NGINX_OTHER_STATUS;
    if (freshness_is_shareable(stated))
        return file->ignores_vary && file->vary.len > 0 ? NGINX_UNKNOWN_VARIANT : NGINX_ADVERTISED;
    if (!cache_control_may_store(&stated->control, false))
        return NGINX_PRIVATE;
    if (stated->control.no_cache)
        return NGINX_NO_CACHE;
    return stated->sets_cookie ? NGINX_SETS_COOKIE : NGINX_UNKNOWN_VARIANT;
}

static uint32_t shared_until(const nginx_file *file)
{
    const freshness *stated = &file->freshness;
    /* nginx ignores Age, and may be configured to ignore X-Accel-Expires. */
    const bool came_aged =
        stated->age_s > 0 && cache_control_lifetime_s(&stated->control) != HTTP_ABSENT;
    if (!came_aged && stated->accel_expires_s == HTTP_ABSENT)
        return file->valid_until;
    const uint32_t until = clamp_time(file->stored + freshness_left_s(stated));
    return until < file->valid_until ? until : file->valid_until;
}

nginx_sharing nginx_file_sharing(const nginx_file *file)
{
    if (nginx_file_admission(file) != NGINX_ADVERTISED)
        return (nginx_sharing){0};
    const freshness *stated = &file->freshness;
    nginx_sharing sharing = {shared_until(file), file->stored};
    if (stated->age_s != HTTP_ABSENT) {
        sharing.came_aged_since = clamp_time(file->stored - stated->age_s);
        sharing.aged_since = sharing.came_aged_since;
    }
    const int64_t lifetime_s = cache_control_lifetime_s(&stated->control);
    if (lifetime_s != HTTP_ABSENT && sharing.until - lifetime_s < sharing.aged_since)
        sharing.aged_since = clamp_time(sharing.until - lifetime_s);
    return sharing;
}
