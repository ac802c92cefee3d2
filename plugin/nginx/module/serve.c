#include "plugin/nginx/module/serve.h"

#include "plugin/nginx/module/arriving.h"
#include "plugin/nginx/module/link.h"
#include "plugin/nginx/module/respond.h"
#include "plugin/nginx/module/siblings.h"
#include "plugin/nginx/module/subject.h"
#include "plugin/nginx/module/zones.h"

static ngx_int_t send_absent(ngx_http_request_t *r)
{
    return respond_without(r, NGX_HTTP_GATEWAY_TIME_OUT, "", slice_of(""));
}

static void note_served(const shared_zone *zone, const cache_entry *entry)
{
    link_send_later("module served %s %*xs", zone->name, sizeof entry->name, entry->name.bytes);
}

/* Opens a file. A download that is under way takes the place of one that is absent or stale. */
static bool open_best(ngx_http_request_t *r, const shared_zone *zone, const cd_key *main_name,
                      const cd_key *variant, cache_entry *entry)
{
    const bool is_open = entry_open(r->pool, zone, variant ? variant : main_name, entry);
    return (is_open && entry_fresh_ms(entry) > 0) ||
           arriving_open(r, zone, main_name, variant, entry) || is_open;
}

/* Replaces a main entry that has Vary by the variant of this name. */
static bool open_variant(ngx_http_request_t *r, const shared_zone *zone, const cd_key *variant,
                         cache_entry *entry)
{
    const cd_key main_name = entry->name;
    const slice key = entry->parsed.key;
    /* The main file may have this variant, stale, while another is arriving. */
    if (entry->download != 0 && !cd_key_equal(&entry->parsed.variant, variant)) {
        cache_entry stored;
        if (entry_open(r->pool, zone, &main_name, &stored) && stored.file &&
            cd_key_equal(&stored.parsed.variant, variant))
            *entry = stored;
    }
    if (!cd_key_equal(&entry->parsed.variant, variant) &&
        !open_best(r, zone, &main_name, variant, entry))
        return false;
    return entry->file && entry->parsed.vary.len > 0 &&
           cd_key_equal(&entry->parsed.variant, variant) && entry->parsed.key.len == key.len &&
           memcmp(entry->parsed.key.at, key.at, key.len) == 0;
}

/* For another module. */

/* Whether this is the key that the mesh has for the entry's URL, or for one variant of that. */
static bool is_known_as(const shared_zone *zone, const cache_entry *entry, const cd_key *variant,
                        const cd_key *key)
{
    nginx_text url;
    const cd_key main_name = entry_name(entry->parsed.key);
    nginx_mesh_url(&zone->forms, zone->name, entry->parsed.key, &main_name, &url);
    const cd_key url_key = key_of_url(nginx_text_slice(&url));
    const cd_key variant_key = nginx_variant_key(&url_key, nginx_variant_bits(variant));
    return cd_key_equal(key, &url_key) || cd_key_equal(key, &variant_key);
}

static bool is_wanted(const ngx_http_request_t *r, const cache_entry *entry)
{
    const slice stale = request_value(r, "Peerd-Stale");
    const int64_t fresh_ms = entry_fresh_ms(entry);
    if (fresh_ms > 0 || !entry->file)
        return fresh_ms > 0;
    if (slice_is(stale, "stated"))
        return -fresh_ms / 1000 < ngx_max(entry->times.updating_sec, entry->times.error_sec);
    return stale.len > 0;
}

static ngx_int_t send_entry(ngx_http_request_t *r, const shared_zone *zone,
                            const cache_entry *entry, slice stored_head)
{
    /* A failure to reach the origin is this node's own, and a redirect is kept with no Location. */
    const bool is_shared = entry->file || entry->error_status / 100 == 4;
    if (!is_shared || !is_wanted(r, entry))
        return send_absent(r);
    ngx_buf_t *head = respond_begin(r, NGX_HTTP_OK, 0);
    if (!head)
        return NGX_ERROR;
    const int64_t fresh_ms = entry_fresh_ms(entry);
    const ngx_http_file_cache_header_t *times = &entry->times;
    respond_put(head, "Peerd-Entry: %uz %L %T %T %d %ud %L %T %d %d\r\n", stored_head.len,
                ngx_max(fresh_ms, 0), ngx_min(times->updating_sec, INT32_MAX),
                ngx_min(times->error_sec, INT32_MAX), entry->parsed.vary.len > 0,
                entry->error_status, ngx_max(-fresh_ms, 0),
                entry->file ? ngx_max(ngx_time() - times->date, 0) : 0, (int)times->valid_msec,
                entry->download != 0);
    note_served(zone, entry);
    return respond_with(r, head, stored_head, entry);
}

/* `proven` is the key that the request's proof is for, or NULL if it needs none. */
static ngx_int_t serve_entry(ngx_http_request_t *r, slice wanted, const cd_key *proven)
{
    entry_request request;
    cache_entry entry;
    const bool is_valid = entry_request_parse(wanted, &request);
    const shared_zone *zone = is_valid ? zones_named(settings_of(r), request.zone) : NULL;
    if (!zone || !open_best(r, zone, &request.name, NULL, &entry))
        return send_absent(r);
    if (!entry.file)
        return send_entry(r, zone, &entry, slice_of(""));
    const key_check check = entry_key_check(entry.parsed.key);
    if (memcmp(check.hex, request.key_check.at, sizeof check.hex) != 0 ||
        (proven && !is_known_as(zone, &entry, &request.variant, proven)))
        return send_absent(r);
    if (entry.parsed.vary.len > 0 && !request.has_variant)
        return respond_without(r, NGX_HTTP_GATEWAY_TIME_OUT, "Peerd-Vary", entry.parsed.vary);
    if (entry.parsed.vary.len > 0 && !open_variant(r, zone, &request.variant, &entry))
        return send_absent(r);
    return send_entry(r, zone, &entry, entry.parsed.head);
}

/* A sibling that takes over a file has no request to give it the key, so it gets all of it. */
static ngx_int_t serve_file(ngx_http_request_t *r, slice wanted, const cd_key *proven)
{
    const shared_zone *zone = zones_named(settings_of(r), slice_word(&wanted));
    cd_key name;
    cache_entry entry;
    if (!zone || !nginx_name_parse(slice_word(&wanted), &name) ||
        !entry_open(r->pool, zone, &name, &entry) || !entry.file ||
        (proven && !is_known_as(zone, &entry, &entry.parsed.variant, proven)))
        return send_absent(r);
    return send_entry(r, zone, &entry, (slice){entry.start, entry.times.body_start});
}

/* For any other proxy, by the contract of doc/mixed-mesh.md. */

/* A sibling asks for the whole URL, as Squid does, or for a path. True if the former. */
static bool requested_url(const ngx_http_request_t *r, nginx_text *url)
{
    slice line = slice_of_str(r->request_line);
    slice_word(&line);
    const slice target = slice_word(&line);
    const bool is_absolute = !slice_starts(target, "/");
    nginx_text_clear(url);
    if (!is_absolute) {
        const bool is_https = slice_is(request_value(r, "X-Forwarded-Proto"), "https");
        nginx_text_put(url, slice_of(is_https ? "https://" : "http://"));
        nginx_text_put(url, request_value(r, "Host"));
    }
    nginx_text_put(url, target);
    return is_absolute;
}

static bool is_public(const ngx_http_request_t *r, const cache_entry *entry)
{
    const cache_control *stated = &entry->parsed.freshness.control;
    const bool says_public = stated->is_public || stated->s_maxage_s != HTTP_ABSENT;
    if (entry->times.valid_msec != AUDIENCE_ANYONE &&
        (entry->times.valid_msec != AUDIENCE_IF_PUBLIC || !says_public))
        return false;
    if (entry->body_bytes == HTTP_ABSENT && r->http_version < NGX_HTTP_VERSION_11)
        return false;
    return nginx_file_sharing(&entry->parsed).until > ngx_time() &&
           head_varies_within(entry->parsed.head, entry->parsed.vary);
}

/* `vary` is set if the key has public variants, but not this request's. */
static bool open_public(ngx_http_request_t *r, const shared_zone *zone, const nginx_keys *form,
                        slice url, cache_entry *entry, slice *vary)
{
    nginx_text key;
    if (!nginx_key_from_url(form, url, &key))
        return false;
    const cd_key name = entry_name(nginx_text_slice(&key));
    if (!open_best(r, zone, &name, NULL, entry) || !entry->file ||
        !slice_is(entry->parsed.key, key.at))
        return false;
    if (entry->parsed.vary.len > 0) {
        const cd_key variant = entry_variant_name(r, &name, entry->parsed.vary);
        if (is_public(r, entry))
            *vary = entry->parsed.vary;
        if (!open_variant(r, zone, &variant, entry))
            return false;
    }
    return is_public(r, entry);
}

static bool is_replaced(slice name)
{
    static const char *const names[] = {"age",  "connection", "content-length",
                                        "date", "keep-alive", "transfer-encoding"};
    static const char *const prefixes[] = {"x-accel-", "peerd-", "x-peerd-"};
    for (size_t i = 0; i < COUNT_OF(names); i++)
        if (slice_is_anycase(name, names[i]))
            return true;
    for (size_t i = 0; i < COUNT_OF(prefixes); i++)
        if (name.len > strlen(prefixes[i]) &&
            slice_is_anycase((slice){name.at, strlen(prefixes[i])}, prefixes[i]))
            return true;
    return false;
}

static ngx_int_t send_public(ngx_http_request_t *r, const cache_entry *entry, bool is_for_squid)
{
    ngx_buf_t *head = respond_begin(r, NGX_HTTP_OK, 3 * entry->parsed.head.len);
    if (!head)
        return NGX_ERROR;
    slice name;
    slice value;
    for (slice rest = head_headers(entry->parsed.head); head_next_header(&rest, &name, &value);)
        if (!is_replaced(name))
            respond_put(head, "%*s: %*s\r\n", NGX_SLICE(name), NGX_SLICE(value));
    respond_put(head, "Date: %V\r\n", &ngx_cached_http_time);

    /* An nginx passes on the Age that it gets, so it is given one only if the origin sent one. */
    const nginx_sharing sharing = nginx_file_sharing(&entry->parsed);
    const bool as_stored = !is_for_squid && request_value(r, "Peerd-Stored-Age").len > 0;
    const time_t since = as_stored ? sharing.came_aged_since : sharing.aged_since;
    if (since > 0 || !as_stored)
        respond_put(head, "Age: %T\r\n", ngx_max(ngx_time() - since, 0));
    if (!is_for_squid) /* which would pass it on to its clients */
        respond_put(head, "X-Accel-Expires: %T\r\n", sharing.until - ngx_time());
    else if (since < ngx_time() && slice_has(request_value(r, "X-Peerd-Asker"), "stores"))
        respond_put(head, "X-Peerd-Copy: 1\r\n");
    return respond_with(r, head, slice_of(""), entry);
}

static ngx_int_t serve_url(ngx_http_request_t *r, slice url, bool is_for_squid)
{
    const main_settings *settings = settings_of(r);
    slice vary = slice_of("");
    for (size_t i = 0; i < settings->zone_count; i++) {
        const shared_zone *zone = settings->zones[i];
        for (size_t j = 0; j < zone->forms.count; j++) {
            cache_entry entry;
            if (!open_public(r, zone, &zone->forms.at[j], url, &entry, &vary))
                continue;
            note_served(zone, &entry);
            return send_public(r, &entry, is_for_squid);
        }
    }
    return respond_without(r, NGX_HTTP_GATEWAY_TIME_OUT, "Vary", vary);
}

/* Access. */

/*
 * A module says which key its proof is for, since the request does not show the key. So a stranger
 * is refused before the cache is read, and what is then found must have that key.
 */
static admission_grounds admit(const ngx_http_request_t *r, const nginx_text *url, cd_key *key,
                               bool *is_for_url)
{
    *is_for_url = !nginx_name_parse(request_value(r, "Peerd-Key"), key);
    if (*is_for_url)
        *key = key_of_url(nginx_text_slice(url));
    return siblings_admit(r, key);
}

/* NGX_DECLINED for a request that is not admitted. */
static ngx_int_t respond(ngx_http_request_t *r)
{
    nginx_text url;
    const bool is_absolute = requested_url(r, &url);
    cd_key key;
    bool is_for_url;
    const admission_grounds grounds = admit(r, &url, &key, &is_for_url);
    if (grounds == ADMIT_NONE)
        return NGX_DECLINED;
    if (!(r->method & (NGX_HTTP_GET | NGX_HTTP_HEAD)))
        return send_absent(r);
    /* A Squid and a released Varnish pass on their clients' headers, and say that they have. */
    const bool is_squid =
        grounds == ADMIT_SQUID || is_absolute || request_value(r, "X-Peerd-Asker").len > 0;
    const bool is_relayed = is_squid || request_value(r, "X-Varnish").len > 0 ||
                            request_value(r, "Via").len > 0 ||
                            request_value(r, "X-Forwarded-For").len > 0;
    const cd_key *proven = grounds == ADMIT_PROOF ? &key : NULL;
    const slice wanted = request_value(r, "Peerd-Want");
    const slice taken = request_value(r, "Peerd-Take");
    if (!is_relayed && wanted.len > 0)
        return serve_entry(r, wanted, proven);
    if (!is_relayed && taken.len > 0)
        return serve_file(r, taken, proven);
    if (url.overflowed || (proven && !is_for_url))
        return send_absent(r);
    return serve_url(r, nginx_text_slice(&url), is_squid);
}

static ngx_int_t refuse(ngx_http_request_t *r)
{
    link_send_later("module refused %V", &r->connection->addr_text);
    return respond_without(r, NGX_HTTP_FORBIDDEN, "", slice_of(""));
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
    const ngx_int_t result = respond(r);
    ngx_http_finalize_request(r, result == NGX_DECLINED ? refuse(r) : result);
    ngx_http_run_posted_requests(c);
}

static void cancel_check(void *query)
{
    link_cancel(query);
}

/* The client may be a sibling, or have a secret, that came since this worker last asked. */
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

ON_EVERY_HIT ngx_int_t serve_phase_handler(ngx_http_request_t *r)
{
    const server_settings *server = ngx_http_get_module_srv_conf(r, ngx_http_peerd_module);
    if (!server->serves)
        return NGX_DECLINED;
    r->write_event_handler = ngx_http_request_empty_handler;
    ngx_http_update_location_config(r);
    r->connection->sendfile = r->http_connection->ssl == 0;
    if (r->http_version >= NGX_HTTP_VERSION_20)
        return NGX_HTTP_VERSION_NOT_SUPPORTED;
    const ngx_int_t result = ngx_http_discard_request_body(r) == NGX_OK ? respond(r) : NGX_ERROR;
    if (result != NGX_DECLINED)
        ngx_http_finalize_request(r, result);
    else if (!begin_check(r))
        ngx_http_finalize_request(r, refuse(r));
    return NGX_DONE;
}
