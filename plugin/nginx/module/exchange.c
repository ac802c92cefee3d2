#include "plugin/nginx/module/exchange.h"

#include "plugin/nginx/module/entry.h"
#include "plugin/nginx/module/trial.h"

enum { OWN_REQUEST_BYTES = 768 };

static bool heeds_vary(const sibling_exchange *e)
{
    return !(e->control->site->ignore_headers & NGX_HTTP_UPSTREAM_IGN_VARY);
}

/*
 * Only these of the origin's request headers go to a sibling, for a proxy without the module to
 * select a variant by. Any other may be a credential. A site that ignores Vary gives one copy to
 * all clients, which must not be one that the sibling compressed.
 */
static bool is_forwarded(const sibling_exchange *e, slice name)
{
    static const char *const names[] = {"accept", "accept-charset", "accept-language", "origin",
                                        "user-agent"};
    for (size_t i = 0; i < COUNT_OF(names); i++)
        if (slice_is_anycase(name, names[i]))
            return true;
    return slice_is_anycase(name, "accept-encoding") && heeds_vary(e);
}

static u_char *put_by_url(const sibling_exchange *e, const nginx_url *url, u_char *to)
{
    to = ngx_sprintf(
        to, "GET %*s HTTP/1.1\r\nHost: %*s\r\nX-Forwarded-Proto: %*s\r\nPeerd-Stored-Age: 1\r\n",
        NGX_SLICE(url->target), NGX_SLICE(url->host), NGX_SLICE(url->scheme));
    slice name;
    slice value;
    for (slice rest = head_headers(e->origin_request); head_next_header(&rest, &name, &value);)
        if (is_forwarded(e, name))
            to = ngx_sprintf(to, "%*s: %*s\r\n", NGX_SLICE(name), NGX_SLICE(value));
    return to;
}

static u_char *put_by_entry(const sibling_exchange *e, u_char *to)
{
    const miss_subject *subject = e->subject;
    const key_check check = entry_key_check(subject->key);
    to = ngx_sprintf(to, "Peerd-Want: %s %*xs %*s", subject->zone->name, sizeof subject->name,
                     subject->name.bytes, sizeof check.hex, check.hex);
    if (subject->has_variant)
        to = ngx_sprintf(to, " %*xs", sizeof subject->variant, subject->variant.bytes);
    to = ngx_sprintf(to, "\r\nPeerd-Key: %*xs\r\n", sizeof e->key, e->key.bytes);
    return e->stale ? ngx_sprintf(to, "Peerd-Stale: %s\r\n", e->stale) : to;
}

static bool has_module(const sibling_exchange *e)
{
    return e->offer.proxy == PEERD_NGINX && (e->offer.features & PEERD_STALE_COPIES);
}

ngx_str_t exchange_request(sibling_exchange *e)
{
    const peerd_proxy proxy = e->offer.proxy;
    const bool may_have_module = proxy == PEERD_NGINX || proxy == PEERD_UNKNOWN_PROXY;
    nginx_url url;
    const bool has_url = !has_module(e) && !e->stale && e->subject->is_real_url &&
                         nginx_url_split(e->subject->url, &url);
    e->origin_request = has_url ? trial_request(e->control) : slice_of("");
    const bool is_by_url = has_url && e->origin_request.len > 0;
    const size_t size = OWN_REQUEST_BYTES + e->subject->url.len + 2 * e->origin_request.len;
    u_char *start =
        is_by_url || may_have_module ? ngx_pnalloc(e->control->request->pool, size) : NULL;
    if (!start)
        return (ngx_str_t){0};
    u_char *to = is_by_url ? put_by_url(e, &url, start)
                           : ngx_sprintf(start, "GET / HTTP/1.1\r\nHost: peerd.invalid\r\n");
    if (may_have_module)
        to = put_by_entry(e, to);
    if (e->offer.proof[0])
        to = ngx_sprintf(to, "Peerd-Proof: %s\r\n", e->offer.proof);
    to = ngx_sprintf(to, "Cache-Control: only-if-cached\r\n\r\n");
    return (ngx_str_t){(size_t)(to - start), start};
}

/* Reads a head by this site's rules, which a sibling's may not be while a fleet's are changing. */
static fetch_result read_head(const sibling_exchange *e, ngx_uint_t ignored, sibling_copy *copy,
                              trial_result *own)
{
    upstream_control *control = e->control;
    if (control->cache->header_start + copy->entry.head.len > control->site->buffer_size)
        return FETCH_long_headers;
    if (!copy->entry.head.at || !trial_response(control, copy->entry.head, ignored, own))
        return FETCH_invalid;
    if (!own->is_cacheable)
        return FETCH_private;
    const bool has_no_body = own->status == NGX_HTTP_NO_CONTENT;
    if (own->content_length >= 0 && own->content_length != copy->body_bytes && !has_no_body)
        return FETCH_invalid;

    ngx_http_file_cache_header_t *fields = &copy->entry.fields;
    copy->entry.key = e->subject->key;
    copy->status = own->status;
    copy->may_store = !own->is_exempt;
    /* It outlives neither the sibling's copy, nor what this site would give a new response. */
    if (own->valid_sec > ngx_time())
        fields->valid_sec = ngx_min(fields->valid_sec, own->valid_sec);
    fields->last_modified = own->last_modified;
    if (own->etag.len <= sizeof fields->etag) {
        fields->etag_len = (u_char)own->etag.len;
        memcpy(fields->etag, own->etag.at, own->etag.len);
    }
    if (own->vary.len > 0) {
        const cd_key variant = entry_variant_name(control->request, &e->subject->name, own->vary);
        fields->vary_len = (u_char)ngx_min(own->vary.len, sizeof fields->vary);
        memcpy(fields->vary, own->vary.at, fields->vary_len);
        memcpy(fields->variant, variant.bytes, sizeof variant.bytes);
    }
    return FETCH_OK;
}

static fetch_result validate_entry(const sibling_exchange *e, sibling_fetch *fetch,
                                   const response_head *head, sibling_copy *copy)
{
    const entry_info *info = &head->entry;
    ngx_http_file_cache_header_t *fields = &copy->entry.fields;
    entry_set_times(fields, info, fetch->answered_unix_ms);
    copy->is_fresh = info->fresh_ms > 0;
    copy->is_exact = true;
    if (!copy->is_fresh && !e->stale)
        return FETCH_no_lifetime;
    if (info->error_status > 0) {
        copy->is_error = true;
        copy->status = (ngx_uint_t)info->error_status;
        return info->error_status / 100 == 4 && e->control->site->intercept_errors ? FETCH_OK
                                                                                   : FETCH_status;
    }
    copy->entry.head = slice_in_pool(e->control->request->pool,
                                     (slice){fetch->bytes + head->bytes, (size_t)info->head_bytes});
    fetch->taken = head->bytes + copy->entry.head.len;
    if (copy->body_bytes != HTTP_ABSENT)
        copy->body_bytes -= (int64_t)info->head_bytes;
    /* A revalidation does not rewrite the stored Expires. */
    trial_result own;
    const fetch_result result = read_head(e, NGX_HTTP_UPSTREAM_IGN_EXPIRES, copy, &own);
    if (result != FETCH_OK || own.vary.len == 0)
        return result;
    /* The sibling must have matched the very headers that this nginx would. */
    const bool is_matched = info->is_variant && e->subject->has_variant &&
                            memcmp(fields->variant, e->subject->variant.bytes, CD_KEY_BYTES) == 0;
    return is_matched ? FETCH_OK : FETCH_variant;
}

/* Whether the sibling had this header just as the origin would, or lacked it as that would. */
static bool was_seen_alike(const sibling_exchange *e, slice name)
{
    if (is_forwarded(e, name) || slice_is_anycase(name, "host") ||
        slice_is_anycase(name, "accept-encoding"))
        return true;
    return !head_value(e->origin_request, name).at && !request_header(e->control->request, name) &&
           !slice_is_anycase(name, "cache-control") && !slice_is_anycase(name, "x-forwarded-proto");
}

static bool is_right_variant(const sibling_exchange *e, slice head)
{
    slice name;
    slice list;
    for (slice rest = head_headers(head); head_next_header(&rest, &name, &list);)
        for (slice item; slice_is_anycase(name, "vary") && (item = vary_next_name(&list)).len > 0;)
            if (!was_seen_alike(e, item))
                return false;
    return true;
}

/* Some proxies compress what the origin did not. That must reach only clients that accept it. */
static bool is_right_encoding(const sibling_exchange *e, slice head, const trial_result *own)
{
    const slice accepted = head_value(e->origin_request, slice_of("Accept-Encoding"));
    const slice encoding = head_value(head, slice_of("Content-Encoding"));
    return accepted.at && memmem(accepted.at, accepted.len, encoding.at, encoding.len) &&
           vary_has(own->vary, slice_of("Accept-Encoding"));
}

static fetch_result validate_response(const sibling_exchange *e, sibling_fetch *fetch,
                                      const response_head *head, sibling_copy *copy)
{
    const slice text = {fetch->bytes, head->bytes};
    const int64_t left_s = freshness_left_s(&head->freshness);
    if (!freshness_is_shareable(&head->freshness))
        return FETCH_private;
    if (left_s == 0)
        return FETCH_no_lifetime;
    if (!is_right_variant(e, text))
        return FETCH_variant;
    ngx_http_file_cache_header_t *fields = &copy->entry.fields;
    entry_set_times(fields,
                    &(entry_info){.fresh_ms = 1000 * (uint64_t)left_s, .audience = AUDIENCE_ANYONE},
                    fetch->answered_unix_ms);
    copy->is_fresh = true;

    char *clean = ngx_pnalloc(e->control->request->pool, text.len);
    const bool states_time_left = head->freshness.accel_expires_s != HTTP_ABSENT;
    copy->entry.head = (slice){clean, clean ? head_without_hop(text, states_time_left, clean) : 0};
    fetch->taken = text.len;
    trial_result own;
    const fetch_result result = read_head(e, 0, copy, &own);
    if (result != FETCH_OK)
        return result;
    fields->updating_sec = own.updating_sec;
    fields->error_sec = own.error_sec;
    copy->may_store &= own.valid_sec > ngx_time();
    return !head->is_encoded || is_right_encoding(e, text, &own) ? FETCH_OK : FETCH_variant;
}

fetch_result exchange_validate(const sibling_exchange *e, sibling_fetch *fetch,
                               const response_head *head, sibling_copy *copy)
{
    if (head->status == NGX_HTTP_GATEWAY_TIME_OUT)
        return FETCH_false_hit;
    if (head->status != NGX_HTTP_OK)
        return head->status == NGX_HTTP_FORBIDDEN ? FETCH_refused : FETCH_status;
    *copy = (sibling_copy){.entry.note = slice_of(""),
                           .body_bytes =
                               fetch->is_whole ? fetch->received_bytes : head->content_length};
    /* A response that another proxy passes on has a Date, even if its origin sent Peerd-Entry. */
    if (head->has_entry && head->freshness.date == HTTP_ABSENT)
        return validate_entry(e, fetch, head, copy);
    if (e->origin_request.len > 0)
        return validate_response(e, fetch, head, copy);
    return has_module(e) ? FETCH_status : FETCH_not_a_url;
}
