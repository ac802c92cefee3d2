#include "plugin/varnish/parse/exchange.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <strings.h>

static const char hex_digits[] = "0123456789abcdef";

hash_text hash_to_text(const uint8_t hash[HASH_BYTES])
{
    hash_text out = {{0}};
    for (size_t i = 0; i < HASH_BYTES; i++) {
        out.text[2 * i] = hex_digits[hash[i] >> 4];
        out.text[2 * i + 1] = hex_digits[hash[i] & 15];
    }
    return out;
}

bool hash_parse(slice text, uint8_t hash[HASH_BYTES])
{
    if (text.len != sizeof(hash_text) - 1)
        return false;
    for (size_t i = 0; i < HASH_BYTES; i++) {
        uint64_t byte;
        if (!slice_to_uint((slice){text.at + 2 * i, 2}, 16, &byte))
            return false;
        hash[i] = (uint8_t)byte;
    }
    return true;
}

static bool is_token(slice text)
{
    for (size_t i = 0; i < text.len; i++)
        if (text.at[i] <= ' ' || text.at[i] > '~' || strchr("\"(),/:;<=>?@[\\]{}", text.at[i]))
            return false;
    return text.len > 0;
}

bool header_names_have(const header_names *names, slice name)
{
    for (slice rest = slice_of(names->text); rest.len > 0;) {
        const slice listed = slice_until(&rest, ',');
        if (listed.len == name.len && strncasecmp(listed.at, name.at, name.len) == 0)
            return true;
    }
    return false;
}

bool header_names_add(header_names *names, slice list)
{
    while (list.len > 0) {
        const slice name = slice_trim(slice_until(&list, ','));
        if (name.len == 0 || header_names_have(names, name))
            continue;
        size_t used = strlen(names->text);
        if (!is_token(name) || used + 1 + name.len >= sizeof names->text)
            return false;
        if (used > 0)
            names->text[used++] = ',';
        memcpy(names->text + used, name.at, name.len);
        names->text[used + name.len] = '\0';
    }
    return true;
}

static double to_ms(double seconds)
{
    return seconds > 0 ? fmin(1e3 * seconds, 1e17) : 0;
}

/* Released VMODs read the first eight fields, of which the last two are no longer used. */
copy_text copy_description_format(const copy_description *copy)
{
    copy_text out;
    snprintf(out.text, sizeof out.text, "%.0f %.0f %.0f %.0f %.3f %d 0 0 %" PRIx64 " %x %s",
             ceil(to_ms(copy->age_s)), to_ms(copy->ttl_s), to_ms(copy->grace_s),
             to_ms(copy->keep_s), to_ms(copy->fetched_s_ago), copy->is_arriving, copy->vcl_id,
             copy->flags, copy->storage);
    return out;
}

static bool take_ms(slice *rest, double *seconds)
{
    slice decimals = slice_word(rest);
    uint64_t whole;
    uint64_t fraction = 0;
    if (!slice_to_uint(slice_until(&decimals, '.'), 10, &whole) ||
        (decimals.len > 0 && !slice_to_uint(decimals, 10, &fraction)))
        return false;
    *seconds = ((double)whole + (double)fraction / pow(10, (double)decimals.len)) / 1e3;
    return true;
}

bool copy_description_parse(slice text, copy_description *copy)
{
    *copy = (copy_description){0};
    if (!take_ms(&text, &copy->age_s) || !take_ms(&text, &copy->ttl_s) ||
        !take_ms(&text, &copy->grace_s) || !take_ms(&text, &copy->keep_s))
        return false;
    copy->fetched_s_ago = copy->age_s;
    if (slice_trim(text).len == 0) /* release 0.1 */
        return true;
    if (!take_ms(&text, &copy->fetched_s_ago))
        return false;
    copy->is_arriving = slice_is(slice_word(&text), "1");
    slice_word(&text);
    slice_word(&text);
    if (slice_trim(text).len == 0) /* release 0.2 */
        return true;
    uint64_t flags;
    if (!slice_to_uint(slice_word(&text), 16, &copy->vcl_id) ||
        !slice_to_uint(slice_word(&text), 16, &flags))
        return false;
    copy->flags = (unsigned)(flags & UINT16_MAX);
    const slice storage = slice_word(&text);
    if (storage.len < sizeof copy->storage)
        memcpy(copy->storage, storage.at, storage.len);
    return true;
}

static bool append(descriptor *word, const char *bytes, size_t len)
{
    if (word->len + len >= sizeof word->text)
        return false;
    memcpy(word->text + word->len, bytes, len);
    word->len += len;
    word->text[word->len] = '\0';
    return true;
}

bool descriptor_add(descriptor *word, slice text)
{
    for (size_t i = 0; i < text.len; i++) {
        const unsigned char c = (unsigned char)text.at[i];
        const char escape[] = {'%', hex_digits[c >> 4], hex_digits[c & 15]};
        const bool is_plain = c > ' ' && c <= '~' && c != '%' && c != '|';
        if (!(is_plain ? append(word, text.at + i, 1) : append(word, escape, sizeof escape)))
            return false;
    }
    return true;
}

bool descriptor_end_line(descriptor *word)
{
    return append(word, "|", 1);
}

/* Decodes the next line to `*to`, and moves that past its NUL. NULL if HTTP could not hold it. */
static const char *take_line(slice *rest, char **to)
{
    const char *start = *to;
    for (slice line = slice_until(rest, '|'); line.len > 0;) {
        uint64_t byte = (unsigned char)line.at[0];
        const size_t len = byte == '%' ? 3 : 1;
        if (len > line.len || (len > 1 && !slice_to_uint((slice){line.at + 1, 2}, 16, &byte)))
            return NULL;
        if ((byte < ' ' && byte != '\t') || byte == 0x7f)
            return NULL;
        *(*to)++ = (char)byte;
        line = slice_from(line, len);
    }
    *(*to)++ = '\0';
    return start;
}

static bool split_url(const char *url, described_object *object)
{
    static const char scheme[] = "http://";
    if (!url || !slice_starts(slice_of(url), scheme) || strpbrk(url, " \t"))
        return false;
    const char *host = url + strlen(scheme);
    object->host = (slice){host, strcspn(host, "/")};
    object->path = host + object->host.len;
    return object->host.len > 0 && *object->path == '/';
}

static bool is_header(const char *line)
{
    return line && strchr(line, ':') && is_token((slice){line, strcspn(line, ":")});
}

bool descriptor_parse(slice word, described_object *object)
{
    char *to = object->bytes;
    object->header_count = 0;
    if (word.len >= sizeof object->bytes || !hash_parse(slice_until(&word, '|'), object->hash) ||
        !split_url(take_line(&word, &to), object))
        return false;
    while (word.len > 0) {
        const char *line = take_line(&word, &to);
        if (!is_header(line) || object->header_count == MAX_VARIANT_HEADERS)
            return false;
        object->headers[object->header_count++] = line;
    }
    return true;
}
