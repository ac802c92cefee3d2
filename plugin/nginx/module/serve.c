#include "plugin/nginx/module/serve.h"

#include "plugin/nginx/module/entry.h"
#include "plugin/nginx/module/link.h"
#include "plugin/nginx/module/siblings.h"
#include "plugin/nginx/module/zones.h"

enum { OWN_HEADERS_BYTES = 512 };

/*
 * Responses are written here, not by nginx's header filters, so that nothing in the http block
 * (gzip, add_header, sub_filter, charset) changes a copy on its way.
 */
static ngx_buf_t *begin_head(ngx_http_request_t *r, ngx_uint_t status, const char *reason,
                             size_t more_bytes)
{
    ngx_buf_t *head = ngx_create_temp_buf(r->pool, OWN_HEADERS_BYTES + more_bytes);
    if (!head)
        return NULL;
    r->headers_out.status = status;
    head->last = ngx_slprintf(head->last, head->end, "HTTP/1.1 %ui %s\r\n", status, reason);
    return head;
}

static void put(ngx_buf_t *head, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    head->last = ngx_vslprintf(head->last, head->end, format, arguments);
    va_end(arguments);
}

/* The body is `prefix` and the entry's, or empty without an entry. */
static ngx_int_t send_response(ngx_http_request_t *r, ngx_buf_t *head, const cache_entry *entry,
                               slice prefix)
{
    const off_t offset = entry ? entry->times.body_start : 0;
    const off_t body_bytes = entry ? entry->file_bytes - offset : 0;
    if (ngx_exiting || r->http_version < NGX_HTTP_VERSION_11)
        r->keepalive = 0;
    put(head, "Content-Length: %O\r\n%s\r\n%*s", body_bytes + (off_t)prefix.len,
        r->keepalive ? "" : "Connection: close\r\n", r->method == NGX_HTTP_HEAD ? 0 : prefix.len,
        prefix.at);
    r->header_sent = 1;
    r->header_size = (size_t)(head->last - head->pos);
    r->limit_rate = 0;
    r->limit_rate_set = 1;

    ngx_chain_t body = {ngx_calloc_buf(r->pool)};
    ngx_chain_t out = {head};
    if (!body.buf)
        return NGX_ERROR;
    if (body_bytes > 0 && r->method != NGX_HTTP_HEAD) {
        *body.buf = (ngx_buf_t){.file = entry->file,
                                .file_pos = offset,
                                .file_last = entry->file_bytes,
                                .in_file = 1,
                                .last_buf = 1};
        out.next = &body;
    } else {
        head->last_buf = 1;
    }
    if (ngx_tcp_nodelay(r->connection) != NGX_OK)
        return NGX_ERROR;
    return ngx_http_output_filter(r, &out);
}

/* `vary` tells a module which variant to ask for. */
static ngx_int_t send_refusal(ngx_http_request_t *r, ngx_uint_t status, slice vary)
{
    ngx_buf_t *head =
        begin_head(r, status, status == NGX_HTTP_FORBIDDEN ? "Forbidden" : "Not Cached", vary.len);
    if (!head)
        return NGX_ERROR;
    put(head, "Date: %V\r\n", &ngx_cached_http_time);
    if (vary.len > 0)
        put(head, "Peerd-Vary: %*s\r\n", NGX_SLICE(vary));
    return send_response(r, head, NULL, slice_of(""));
}

static ngx_int_t send_absent(ngx_http_request_t *r)
{
    return send_refusal(r, NGX_HTTP_GATEWAY_TIME_OUT, slice_of(""));
}

static void note_served(const shared_zone *zone, const cache_entry *entry)
{
    link_send_later("module served %s %*xs", zone->name, sizeof entry->name, entry->name.bytes);
}

/* Replaces a main entry that has Vary by the variant of this name. */
static bool open_variant(ngx_http_request_t *r, const shared_zone *zone, const cd_key *variant,
                         cache_entry *entry)
{
    if (cd_key_equal(&entry->parsed.variant, variant))
        return true;
    const slice key = entry->parsed.key;
    return entry_open(r, zone, variant, entry) && entry->file && entry->parsed.vary.len > 0 &&
           cd_key_equal(&entry->parsed.variant, variant) && entry->parsed.key.len == key.len &&
           memcmp(entry->parsed.key.at, key.at, key.len) == 0;
}

/* For another module. */

static ngx_int_t send_entry(ngx_http_request_t *r, const shared_zone *zone,
                            const cache_entry *entry)
{
    /* A failure to reach the origin is this node's own, and a redirect is kept with no Location. */
    const bool is_shared = entry->file || entry->error_status / 100 == 4;
    if (!is_shared || entry_fresh_ms(entry) <= 0)
        return send_absent(r);
    ngx_buf_t *head = begin_head(r, NGX_HTTP_OK, "OK", entry->head.len);
    if (!head)
        return NGX_ERROR;
    put(head, "Peerd-Entry: %uz %L %T %T %d %ud\r\n", entry->head.len, entry_fresh_ms(entry),
        entry->times.updating_sec, entry->times.error_sec, entry->parsed.vary.len > 0,
        entry->error_status);
    note_served(zone, entry);
    return send_response(r, head, entry->file ? entry : NULL,
                         entry->file ? entry->head : slice_of(""));
}

static ngx_int_t serve_entry(ngx_http_request_t *r, slice wanted)
{
    entry_request request;
    cache_entry entry;
    const bool is_valid = entry_request_parse(wanted, &request);
    const shared_zone *zone = is_valid ? zones_named(settings_of(r), request.zone) : NULL;
    if (!zone || !entry_open(r, zone, &request.name, &entry))
        return send_absent(r);
    if (!entry.file)
        return send_entry(r, zone, &entry);
    const key_check check = entry_key_check(entry.parsed.key);
    if (memcmp(check.hex, request.key_check.at, sizeof check.hex) != 0)
        return send_absent(r);
    if (entry.parsed.vary.len > 0 && !request.has_variant)
        return send_refusal(r, NGX_HTTP_GATEWAY_TIME_OUT, entry.parsed.vary);
    if (entry.parsed.vary.len > 0 && !open_variant(r, zone, &request.variant, &entry))
        return send_absent(r);
    return send_entry(r, zone, &entry);
}

/* For any other proxy, by the contract of doc/mixed-mesh.md. */

static slice header_value(const ngx_http_request_t *r, const char *name)
{
    const ngx_table_elt_t *header = request_header(r, slice_of(name));
    return header ? slice_of_str(header->value) : slice_of("");
}

/* A sibling asks for the whole URL, as Squid does, or for a path. True if the former. */
static bool requested_url(const ngx_http_request_t *r, nginx_text *url)
{
    slice line = slice_of_str(r->request_line);
    slice_word(&line);
    const slice target = slice_word(&line);
    const bool is_absolute = !slice_starts(target, "/");
    nginx_text_clear(url);
    if (!is_absolute) {
        const bool is_https = slice_is(header_value(r, "X-Forwarded-Proto"), "https");
        nginx_text_put(url, slice_of(is_https ? "https://" : "http://"));
        nginx_text_put(url, header_value(r, "Host"));
    }
    nginx_text_put(url, target);
    return is_absolute;
}

static bool open_public(ngx_http_request_t *r, const shared_zone *zone, const nginx_keys *form,
                        slice url, cache_entry *entry)
{
    nginx_text key;
    if (!nginx_key_from_url(form, url, &key))
        return false;
    const cd_key name = entry_name(nginx_text_slice(&key));
    if (!entry_open(r, zone, &name, entry) || !entry->file || !slice_is(entry->parsed.key, key.at))
        return false;
    if (entry->parsed.vary.len > 0) {
        const cd_key variant = entry_variant_name(r, &name, entry->parsed.vary);
        if (!open_variant(r, zone, &variant, entry))
            return false;
    }
    /* A site that ignores Vary does not know which variant it has. */
    response_head head;
    return response_head_parse(entry->head, &head) == PARSE_DONE &&
           (!head.has_vary || entry->parsed.vary.len > 0) &&
           nginx_file_sharing(&entry->parsed).until > ngx_time();
}

static bool is_replaced(slice name)
{
    static const char *const names[] = {"age",        "connection",        "content-length", "date",
                                        "keep-alive", "transfer-encoding", "peerd-entry"};
    for (size_t i = 0; i < COUNT_OF(names); i++)
        if (slice_is_anycase(name, names[i]))
            return true;
    return name.len > strlen("x-accel-") &&
           slice_is_anycase((slice){name.at, strlen("x-accel-")}, "x-accel-");
}

static ngx_int_t send_public(ngx_http_request_t *r, const cache_entry *entry, bool is_absolute)
{
    ngx_buf_t *head = begin_head(r, NGX_HTTP_OK, "OK", 3 * entry->head.len);
    if (!head)
        return NGX_ERROR;
    slice name;
    slice value;
    for (slice rest = head_headers(entry->head); head_next_header(&rest, &name, &value);)
        if (!is_replaced(name))
            put(head, "%*s: %*s\r\n", NGX_SLICE(name), NGX_SLICE(value));
    put(head, "Date: %V\r\n", &ngx_cached_http_time);

    /* An nginx passes on the Age that it gets, so it is given one only if the origin sent one. */
    const nginx_sharing sharing = nginx_file_sharing(&entry->parsed);
    const bool as_stored = header_value(r, "Peerd-Stored-Age").len > 0;
    const time_t since = as_stored ? sharing.came_aged_since : sharing.aged_since;
    if (since > 0 || !as_stored)
        put(head, "Age: %T\r\n", ngx_max(ngx_time() - since, 0));
    if (!is_absolute) /* Squid would pass it on to its clients */
        put(head, "X-Accel-Expires: %T\r\n", sharing.until - ngx_time());
    return send_response(r, head, entry, slice_of(""));
}

static ngx_int_t serve_url(ngx_http_request_t *r)
{
    const main_settings *settings = settings_of(r);
    nginx_text url;
    const bool is_absolute = requested_url(r, &url);
    for (size_t i = 0; i < settings->zone_count && !url.overflowed; i++) {
        const shared_zone *zone = settings->zones[i];
        for (size_t j = 0; j < zone->forms.count; j++) {
            cache_entry entry;
            if (!open_public(r, zone, &zone->forms.at[j], nginx_text_slice(&url), &entry))
                continue;
            note_served(zone, &entry);
            return send_public(r, &entry, is_absolute);
        }
    }
    return send_absent(r);
}

/* Access. */

static bool is_allowed(const ngx_http_request_t *r)
{
    const struct sockaddr *client = r->connection->sockaddr;
    if (client->sa_family == AF_UNIX)
        return true;
    const ip_address ip = ip_from_socket(client);
    return siblings_allow(settings_of(r), &ip);
}

static ngx_int_t respond(ngx_http_request_t *r)
{
    ngx_http_update_location_config(r);
    r->connection->sendfile = r->http_connection->ssl == 0;
    if (r->http_version >= NGX_HTTP_VERSION_20)
        return NGX_HTTP_VERSION_NOT_SUPPORTED;
    if (ngx_http_discard_request_body(r) != NGX_OK)
        return NGX_ERROR;
    if (!is_allowed(r)) {
        link_send_later("module refused %V", &r->connection->addr_text);
        return send_refusal(r, NGX_HTTP_FORBIDDEN, slice_of(""));
    }
    if (!(r->method & (NGX_HTTP_GET | NGX_HTTP_HEAD)))
        return send_absent(r);
    const slice wanted = header_value(r, "Peerd-Want");
    return wanted.len > 0 ? serve_entry(r, wanted) : serve_url(r);
}

typedef struct access_check {
    link_query query;
    ngx_http_request_t *request;
} access_check;

static void on_refreshed(link_query *query, const acquire_reply *reply)
{
    (void)reply;
    ngx_http_request_t *r = CONTAINER_OF(query, access_check, query)->request;
    ngx_connection_t *c = r->connection;
    ngx_http_finalize_request(r, respond(r));
    ngx_http_run_posted_requests(c);
}

static void cancel_check(void *query)
{
    link_cancel(query);
}

/* The client may be a sibling that was added since this worker last asked. */
static bool begin_check(ngx_http_request_t *r)
{
    ngx_http_cleanup_t *cleanup = ngx_http_cleanup_add(r, sizeof(access_check));
    if (!cleanup)
        return false;
    access_check *check = cleanup->data;
    *check = (access_check){{on_refreshed}, r};
    cleanup->handler = cancel_check;
    return link_refresh_siblings(&check->query);
}

ngx_int_t serve_phase_handler(ngx_http_request_t *r)
{
    const server_settings *server = ngx_http_get_module_srv_conf(r, ngx_http_peerd_module);
    if (!server->serves)
        return NGX_DECLINED;
    r->write_event_handler = ngx_http_request_empty_handler;
    if (is_allowed(r) || !begin_check(r))
        ngx_http_finalize_request(r, respond(r));
    return NGX_DONE;
}
