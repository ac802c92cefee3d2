#include "plugin/varnish/vmod/message.h"

#include <ctype.h>

const char *header_or(const struct http *message, hdr_t name, const char *absent)
{
    const char *value;
    return http_GetHdr(message, name, &value) ? value : absent;
}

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

/* As in a key, the host is in lower case and has no default port. */
static bool join_url(slice host, slice path, absolute_url *url)
{
    static const char scheme[] = "http://";
    if (host.len > 3 && slice_is(slice_from(host, host.len - 3), ":80"))
        host.len -= 3;
    if (host.len == 0 || !slice_starts(path, "/") ||
        sizeof scheme + host.len + path.len > sizeof url->text)
        return false;
    char *to = stpcpy(url->text, scheme);
    for (size_t i = 0; i < host.len; i++)
        *to++ = (char)tolower((unsigned char)host.at[i]);
    memcpy(to, path.at, path.len);
    to[path.len] = '\0';
    return true;
}

bool url_of(const struct http *request, absolute_url *url)
{
    const char *host;
    /* With one of these in Host, the URL would be another object's. */
    if (!http_GetHdr(request, H_Host, &host) || strpbrk(host, "/?#@ \t"))
        return false;
    return join_url(slice_of(host), slice_of(request->hd[HTTP_HDR_URL].b), url);
}

bool url_parse(slice text, absolute_url *url)
{
    slice_until(&text, ':');
    if (!slice_starts(text, "//"))
        return false;
    text = slice_from(text, 2);
    const char *slash = memchr(text.at, '/', text.len);
    if (!slash)
        return join_url(text, slice_of("/"), url);
    const slice host = {text.at, (size_t)(slash - text.at)};
    return join_url(host, slice_from(text, host.len), url);
}

bool is_hashed_by_url(const struct http *request, const uint8_t digest[DIGEST_LEN])
{
    const char *url = request->hd[HTTP_HDR_URL].b;
    const char *host = "";
    http_GetHdr(request, H_Host, &host);
    VSHA256_CTX hash;
    unsigned char built_in[VSHA256_LEN];
    VSHA256_Init(&hash);
    VSHA256_Update(&hash, url, strlen(url) + 1);
    VSHA256_Update(&hash, host, strlen(host) + 1);
    VSHA256_Final(built_in, &hash);
    return memcmp(built_in, digest, sizeof built_in) == 0;
}

bool object_name(const struct http *request, const uint8_t digest[DIGEST_LEN], absolute_url *name)
{
    if (!url_of(request, name))
        return false;
    /* A URL with a fragment of its own could pass for another's name. */
    if (is_hashed_by_url(request, digest) && !strchr(name->text, '#'))
        return true;
    const size_t len = strlen(name->text);
    if (len + 1 + DIGEST_LEN >= sizeof name->text)
        return false;
    name->text[len] = '#';
    memcpy(name->text + len + 1, hash_to_text(digest).text, DIGEST_LEN);
    name->text[len + 1 + DIGEST_LEN] = '\0';
    return true;
}

/* Each is the value's length in two bytes, the name as an hdr_t with a NUL, and the value. */
bool take_varied_header(const uint8_t **vary, varied_header *header)
{
    const uint8_t *at = *vary;
    if (!at || at[2] == 0)
        return false;
    const size_t value_len = (size_t)at[0] << 8 | at[1];
    const uint8_t *value = at + 4 + at[2];
    header->name = slice_of_bytes(at + 3, at[2] - 1U);
    header->value = value_len == UINT16_MAX ? (slice){0} : slice_of_bytes(value, value_len);
    *vary = value + header->value.len;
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

/* 0 if there is none. */
static unsigned find_last_header(const struct http *message, hdr_t name)
{
    for (unsigned i = message->nhd; i-- > HTTP_HDR_FIRST;)
        if (http_IsHdr(&message->hd[i], name))
            return i;
    return 0;
}

const char *take_last_header(struct http *message, hdr_t name)
{
    const unsigned i = find_last_header(message, name);
    if (i == 0)
        return NULL;
    const char *value = message->hd[i].b + header_name_len(name);
    const size_t later = --message->nhd - i;
    memmove(&message->hd[i], &message->hd[i + 1], later * sizeof *message->hd);
    memmove(&message->hdf[i], &message->hdf[i + 1], later * sizeof *message->hdf);
    return value + strspn(value, " \t");
}

void remove_last_via(struct http *message)
{
    const char *via = take_last_header(message, H_Via);
    const char *last_hop = via ? strrchr(via, ',') : NULL;
    if (last_hop)
        http_PrintfHeader(message, "Via: %.*s", (int)(last_hop - via), via);
}

/* Squid's member of Cache-Status is a line of its own: "HOST;hit;detail=match". */
static bool ends_with_squid_status(const struct http *response, hdr_t name)
{
    const unsigned i = find_last_header(response, name);
    return i > 0 && strstr(response->hd[i].b, ";hit");
}

void remove_foreign_hop(struct http *response)
{
    /* nginx adds only this. The rest would be from a Squid that is nearer to the origin. */
    if (take_last_header(response, H_SECONDS_LEFT))
        return;
    hdr_t cache_status = HEADER("\015Cache-Status:");
    if (take_last_header(response, HEADER("\017X-Cache-Lookup:"))) /* Squid 5 */
        take_last_header(response, HEADER("\010X-Cache:"));
    else if (ends_with_squid_status(response, cache_status))
        take_last_header(response, cache_status);
    else
        return;
    remove_last_via(response);
}
