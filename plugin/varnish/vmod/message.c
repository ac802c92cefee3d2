#include "plugin/varnish/vmod/message.h"

#include <stdio.h>

const char *copy_header(const struct http *message)
{
    const char *value = NULL;
    if (http_GetHdrToken(message, H_Connection, COPY_TOKEN, NULL, NULL))
        http_GetHdr(message, H_COPY, &value);
    return value;
}

void set_copy_header(struct http *message, const char *value)
{
    http_Unset(message, H_COPY);
    http_PrintfHeader(message, COPY_TOKEN ": %s", value);
    http_ForceHeader(message, H_Connection, COPY_TOKEN);
}

hash_text hash_to_text(const uint8_t digest[DIGEST_LEN])
{
    static const char digits[] = "0123456789abcdef";
    hash_text out = {{0}};
    for (size_t i = 0; i < DIGEST_LEN; i++) {
        out.text[2 * i] = digits[digest[i] >> 4];
        out.text[2 * i + 1] = digits[digest[i] & 15];
    }
    return out;
}

bool url_of(const struct http *request, absolute_url *url)
{
    static const char scheme[] = "http://";
    const char *path = request->hd[HTTP_HDR_URL].b;
    const char *host;
    /* With one of these in Host, the URL would be another object's. */
    if (!http_GetHdr(request, H_Host, &host) || !*host || strpbrk(host, "/?#@ \t") || *path != '/')
        return false;
    if (sizeof scheme + strlen(host) + strlen(path) > sizeof url->text)
        return false;
    stpcpy(stpcpy(stpcpy(url->text, scheme), host), path);
    return true;
}

freshness freshness_of(const struct http *response)
{
    freshness headers = freshness_empty();
    for (unsigned i = HTTP_HDR_FIRST; i < response->nhd; i++) {
        slice value = slice_of(response->hd[i].b);
        const slice name = slice_until(&value, ':');
        freshness_read_header(&headers, name, value);
    }
    return headers;
}

bool is_public(const struct http *response)
{
    const freshness headers = freshness_of(response);
    return http_IsStatus(response, 200) && freshness_is_shareable(&headers);
}

const char *take_last_header(struct http *message, hdr_t name)
{
    for (unsigned i = message->nhd; i-- > HTTP_HDR_FIRST;) {
        if (!http_IsHdr(&message->hd[i], name))
            continue;
        const char *value = message->hd[i].b + name[0];
        const size_t later = --message->nhd - i;
        memmove(&message->hd[i], &message->hd[i + 1], later * sizeof *message->hd);
        memmove(&message->hdf[i], &message->hdf[i + 1], later * sizeof *message->hdf);
        return value + strspn(value, " \t");
    }
    return NULL;
}
