#include "digest/core/key_text.h"

#include <stdbool.h>
#include <stdint.h>
#include <string.h>
#include <strings.h>

/* Offsets into "scheme://user@host:port/rest". */
typedef struct url_parts {
    size_t authority; /* just after "://" */
    size_t host;
    size_t path;
} url_parts;

static bool split_url(const char *url, size_t len, url_parts *parts)
{
    size_t i = 0;
    while (i < len && (url[i] | 0x20) >= 'a' && (url[i] | 0x20) <= 'z')
        i++;
    if (i == 0 || len - i < 3 || memcmp(url + i, "://", 3) != 0)
        return false;
    parts->authority = parts->host = i + 3;
    for (i += 3; i < len && url[i] != '/' && url[i] != '?' && url[i] != '#'; i++)
        if (url[i] == '@')
            parts->host = i + 1;
    parts->path = i;
    return true;
}

static size_t default_port_len(const char *url, const url_parts *parts)
{
    static const char *const defaults[][2] = {
        {"http://", ":80"}, {"https://", ":443"}, {"ftp://", ":21"}};
    for (size_t i = 0; i < sizeof defaults / sizeof *defaults; i++) {
        const size_t len = strlen(defaults[i][1]);
        if (parts->path - parts->host > len &&
            memcmp(url + parts->path - len, defaults[i][1], len) == 0 &&
            strncasecmp(url, defaults[i][0], parts->authority) == 0)
            return len;
    }
    return 0;
}

static void write_lower(const char *text, size_t len, cd_text_writer *write, void *context)
{
    uint8_t chunk[64];
    while (len > 0) {
        const size_t count = len < sizeof chunk ? len : sizeof chunk;
        for (size_t i = 0; i < count; i++)
            chunk[i] = (uint8_t)(text[i] >= 'A' && text[i] <= 'Z' ? text[i] | 0x20 : text[i]);
        write(context, chunk, count);
        text += count;
        len -= count;
    }
}

void cd_write_key_text(const char *url, size_t len, cd_text_writer *write, void *context)
{
    write(context, &(uint8_t){CD_METHOD_GET}, 1);
    url_parts parts = {0};
    if (split_url(url, len, &parts)) {
        /* Squid leaves user names out, and so do we. */
        write_lower(url, parts.authority, write, context);
        write_lower(url + parts.host, parts.path - parts.host - default_port_len(url, &parts),
                    write, context);
        if (parts.path == len || url[parts.path] != '/')
            write(context, "/", 1);
    }
    write(context, url + parts.path, len - parts.path);
}
