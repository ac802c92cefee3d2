#include "plugin/nginx/module/exchange.h"

#include "plugin/nginx/module/entry.h"

enum { OWN_REQUEST_BYTES = 512 };

/*
 * Only these of a client's headers go to a sibling, for a proxy without the module to select a
 * variant by. Any other may be a credential.
 */
static bool is_forwarded(slice name)
{
    static const char *const names[] = {"accept",          "accept-charset", "accept-encoding",
                                        "accept-language", "origin",         "user-agent"};
    for (size_t i = 0; i < COUNT_OF(names); i++)
        if (slice_is_anycase(name, names[i]))
            return true;
    return false;
}

/* With `to` NULL, it only measures. */
static size_t put_forwarded(const ngx_http_request_t *r, u_char *to)
{
    size_t len = 0;
    header_cursor cursor = {&r->headers_in.headers.part};
    for (const ngx_table_elt_t *h; (h = header_next(&cursor));) {
        if (!is_forwarded(slice_of_str(h->key)))
            continue;
        if (to)
            ngx_sprintf(to + len, "%V: %V\r\n", &h->key, &h->value);
        len += h->key.len + h->value.len + strlen(": \r\n");
    }
    return len;
}

ngx_str_t exchange_request(ngx_http_request_t *r, const miss_subject *subject)
{
    u_char *start =
        ngx_pnalloc(r->pool, OWN_REQUEST_BYTES + subject->url.len + put_forwarded(r, NULL));
    if (!start)
        return (ngx_str_t){0};
    u_char *to = start;
    nginx_url url;
    if (subject->is_real_url && nginx_url_split(subject->url, &url)) {
        to = ngx_sprintf(to,
                         "GET %*s HTTP/1.1\r\nHost: %*s\r\nX-Forwarded-Proto: %*s\r\n"
                         "Peerd-Stored-Age: 1\r\n",
                         NGX_SLICE(url.target), NGX_SLICE(url.host), NGX_SLICE(url.scheme));
        to += put_forwarded(r, to);
    } else {
        to = ngx_sprintf(to, "GET / HTTP/1.1\r\nHost: peerd.invalid\r\n");
    }
    const key_check check = entry_key_check(subject->key);
    to = ngx_sprintf(to, "Cache-Control: only-if-cached\r\nPeerd-Want: %s %*xs %*s",
                     subject->zone->name, sizeof subject->name, subject->name.bytes,
                     sizeof check.hex, check.hex);
    if (subject->has_variant)
        to = ngx_sprintf(to, " %*xs", sizeof subject->variant, subject->variant.bytes);
    to = ngx_sprintf(to, "\r\n\r\n");
    return (ngx_str_t){(size_t)(to - start), start};
}

static bool heeds(const upstream_control *control, ngx_uint_t header)
{
    return !(control->site->ignore_headers & header);
}

/* A sibling may have other rules, as it does while a fleet's configuration changes. */
static bool may_cache(const upstream_control *control, const freshness *stated)
{
    const cache_control *directives = &stated->control;
    const bool is_overruled =
        stated->accel_expires_s > 0 && heeds(control, NGX_HTTP_UPSTREAM_IGN_XA_EXPIRES);
    const bool forbids = directives->is_private || directives->no_store || directives->no_cache;
    return !(stated->sets_cookie && heeds(control, NGX_HTTP_UPSTREAM_IGN_SET_COOKIE)) &&
           !(forbids && heeds(control, NGX_HTTP_UPSTREAM_IGN_CACHE_CONTROL) && !is_overruled);
}

static bool fits_buffer(const upstream_control *control, size_t head_bytes)
{
    return control->request->cache->header_start + head_bytes <= control->site->buffer_size;
}

/* Of a copy that is fresh for this much longer. nginx takes the whole of that second as fresh. */
static time_t last_fresh_second(const sibling_fetch *fetch, int64_t fresh_ms)
{
    return (fetch->answered_unix_ms + fresh_ms) / 1000 - 1;
}

static fetch_result validate_entry(const upstream_control *control, sibling_fetch *fetch,
                                   const response_head *head, sibling_copy *copy)
{
    const entry_info *entry = &head->entry;
    *copy = (sibling_copy){.body_bytes = head->content_length - (int64_t)entry->head_bytes,
                           .valid_sec = last_fresh_second(fetch, (int64_t)entry->fresh_ms),
                           .updating_sec = (time_t)entry->stale_while_revalidate_s,
                           .error_sec = (time_t)entry->stale_if_error_s,
                           .was_cacheable = true};
    if (entry->error_status > 0)
        return entry->error_status / 100 == 4 && control->site->intercept_errors ? FETCH_OK
                                                                                 : FETCH_status;
    response_head stored;
    const slice text = {fetch->bytes + head->bytes, (size_t)entry->head_bytes};
    if (copy->body_bytes < 0 || response_head_parse(text, &stored) != PARSE_DONE ||
        stored.bytes != text.len || stored.status < NGX_HTTP_OK ||
        stored.status == NGX_HTTP_NOT_MODIFIED)
        return FETCH_invalid;
    if (stored.content_length != HTTP_ABSENT && !stored.is_chunked &&
        stored.content_length != copy->body_bytes)
        return FETCH_invalid;
    if (!may_cache(control, &stored.freshness))
        return FETCH_private;
    if (stored.has_vary && !entry->is_variant && heeds(control, NGX_HTTP_UPSTREAM_IGN_VARY))
        return FETCH_variant;
    fetch->taken = head->bytes;
    return fits_buffer(control, text.len) ? FETCH_OK : FETCH_long_headers;
}

/* Whether the sibling saw this header as the client sent it, or as the client left it out. */
static bool was_seen_alike(const ngx_http_request_t *r, slice name)
{
    if (is_forwarded(name) || slice_is_anycase(name, "host"))
        return true;
    return !request_header(r, name) && !slice_is_anycase(name, "cache-control") &&
           !slice_is_anycase(name, "x-forwarded-proto");
}

static bool is_right_variant(const ngx_http_request_t *r, slice head)
{
    slice name;
    slice list;
    for (slice rest = head_headers(head); head_next_header(&rest, &name, &list);) {
        while (slice_is_anycase(name, "vary") && list.len > 0) {
            /* nginx also separates the names at spaces. */
            for (slice item = slice_trim(slice_until(&list, ',')); item.len > 0;)
                if (!was_seen_alike(r, slice_word(&item)))
                    return false;
        }
    }
    return true;
}

static fetch_result validate_response(const upstream_control *control, sibling_fetch *fetch,
                                      const response_head *head, sibling_copy *copy)
{
    const slice text = {fetch->bytes, head->bytes};
    const int64_t left_s = freshness_left_s(&head->freshness);
    if (!freshness_is_shareable(&head->freshness))
        return FETCH_private;
    if (left_s == 0)
        return FETCH_no_lifetime;
    if (!is_right_variant(control->request, text))
        return FETCH_variant;
    *copy = (sibling_copy){-1, last_fresh_second(fetch, 1000 * left_s), -1, -1};

    char *clean = ngx_pnalloc(control->request->pool, text.len);
    if (!clean)
        return FETCH_invalid;
    const size_t len =
        head_without_hop(text, head->freshness.accel_expires_s != HTTP_ABSENT, clean);
    fetch->taken = text.len - len;
    memcpy(fetch->bytes + fetch->taken, clean, len);
    return fits_buffer(control, len) ? FETCH_OK : FETCH_long_headers;
}

fetch_result exchange_validate(const upstream_control *control, const miss_subject *subject,
                               sibling_fetch *fetch, const response_head *head, sibling_copy *copy)
{
    if (head->status == NGX_HTTP_GATEWAY_TIME_OUT)
        return FETCH_false_hit;
    if (head->status != NGX_HTTP_OK)
        return head->status == NGX_HTTP_FORBIDDEN ? FETCH_refused : FETCH_status;
    /* A response that another proxy passes on has a Date, even if its origin sent Peerd-Entry. */
    if (head->has_entry && head->freshness.date == HTTP_ABSENT)
        return validate_entry(control, fetch, head, copy);
    return subject->is_real_url ? validate_response(control, fetch, head, copy) : FETCH_not_a_url;
}
