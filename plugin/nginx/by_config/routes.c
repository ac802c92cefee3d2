/*
 * What nginx asks peerd. servers.c has the other side, which sets every Peerd- header that is read
 * here, and so drops any that a client sent.
 */
#include <inttypes.h>

#include "digest/util/moment.h"
#include "plugin/http/date.h"
#include "plugin/nginx/by_config/feed.h"
#include "plugin/nginx/cache/hops.h"

/*
 * The status steers nginx, through error_page. X-Accel-Redirect would carry our Cache-Control on
 * to the client. No reply has a body, which lets nginx keep the connection.
 */
enum {
    AUTHORIZED = 204,
    USE_SIBLING = 303,
    USE_SIBLING_BUT_ITS_HOP = 307,
    NOT_CACHED = 401,
    FORBIDDEN = 403,
    USE_ORIGIN = 404,
};

static slice header(const route_request *request, const char *name)
{
    const char *value = request->header(request, name);
    return slice_of(value ? value : "");
}

static void put_header(route_reply *reply, const char *name, slice value)
{
    cd_buf_printf(&reply->headers, "%s: %.*s\n", name, (int)value.len, value.at);
}

static void put_number(route_reply *reply, const char *name, int64_t value)
{
    cd_buf_printf(&reply->headers, "%s: %" PRId64 "\n", name, value);
}

/*
 * nginx resolves a name only at its start, and refuses to start if it cannot, so it is given
 * addresses. This takes the first in the family of `own`, if there is one.
 */
static const ip_address *preferred_address(ip_list list, const ip_address *own)
{
    for (size_t i = 0; own && i < list.count; i++)
        if (ip_is_v4(&list.items[i]) == ip_is_v4(own))
            return &list.items[i];
    return list.count > 0 ? &list.items[0] : NULL;
}

static bool can_connect(const ip_address *from, const ip_address *to)
{
    return !ip_is_wildcard(from) && ip_is_v4(from) == ip_is_v4(to) &&
           ip_is_loopback(from) == ip_is_loopback(to);
}

/*
 * The router cannot tell which request a variant was for, so two kinds need grounds for trust.
 * Peerd-Trust carries those from the route that selects to the one that validates.
 *
 * Under a released peerd, nginx 1.22 heeds only the last line of Vary. And Varnish compresses,
 * which a site that ignores Vary would keep for every client.
 */
#define VARY_LISTS "lists"
#define ENCODINGS "encodings"

static void put_trust(const nginx_feed *f, peerd_proxy sibling, route_reply *reply)
{
    const nginx_index_metrics seen = nginx_feed_totals(f);
    const bool heeds_vary = seen.heeded_vary > 0 && seen.ignored_vary == 0;
    cd_buf_printf(&reply->headers, "Peerd-Trust: %s,%s\n",
                  sibling != PEERD_UNKNOWN_PROXY ? VARY_LISTS : "",
                  sibling == PEERD_NGINX || heeds_vary ? ENCODINGS : "");
}

/* A config from release 0.2 sends none of these headers. */
static bool is_variant_trusted(const route_request *request)
{
    const slice vary = header(request, "Peerd-Vary");
    const slice trust = header(request, "Peerd-Trust");
    const bool is_encoded = vary.len > 0 && header(request, "Peerd-Encoding").len > 0;
    return (!slice_has(vary, ",") || slice_has(trust, VARY_LISTS)) &&
           (!is_encoded || slice_has(trust, ENCODINGS));
}

static bool select_sibling(nginx_feed *f, const route_lookup *lookup, bool with_proof,
                           route_reply *reply)
{
    const sibling_spec *const *found = lookup->found;
    const size_t count = lookup->count;
    const endpoint listen = nginx_sibling_listen(f->host->site, f->settings);
    ip_address listen_ip;
    const bool is_numeric = ip_parse(slice_of(listen.host), &listen_ip);
    const ip_address *own = is_numeric ? &listen_ip : NULL;
    f->traffic.selected += count > 0;
    for (size_t i = 0; i < count; i++) {
        endpoint proxy = found[i]->proxy;
        const ip_list addresses = sibling_addresses_of(&f->addresses, proxy.host);
        const ip_address *ip = preferred_address(addresses, own);
        if (!ip)
            continue;
        snprintf(proxy.host, sizeof proxy.host, "%s", ip_format(ip).text);
        put_header(reply, "Peerd-Sibling", slice_of(found[i]->name));
        put_header(reply, "Peerd-Address", slice_of(endpoint_text(&proxy).text));
        const peerd_offer offer = f->host->offer(f->host->node, found[i], &lookup->key);
        put_trust(f, offer.proxy, reply);
        if (with_proof && offer.proof[0])
            put_header(reply, "Peerd-Proof", slice_of(offer.proof));
        if (own && can_connect(own, ip))
            put_header(reply, "Peerd-Source", slice_of(listen.host)); /* siblings know us by it */
        return true;
    }
    if (count > 0)
        nginx_count_fetch(f, NGINX_NO_ADDRESS, &lookup->key);
    return false;
}

static void put_request_for_sibling(const nginx_feed *f, slice key, route_reply *reply)
{
    nginx_text url;
    nginx_url parts;
    if (!nginx_key_to_url(&f->settings->keys, key, &url))
        return;
    if (!nginx_url_split(nginx_text_slice(&url), &parts))
        return;
    put_header(reply, "Peerd-Scheme", parts.scheme);
    put_header(reply, "Peerd-Host", parts.host);
    put_header(reply, "Peerd-Target", parts.target);
    put_number(reply, "Peerd-Asked", clock_unix_s());
    reply->status = USE_SIBLING;
}

static void finish_pick(void *state, const route_request *request, const route_lookup *lookup,
                        route_reply *reply)
{
    nginx_feed *f = state;
    reply->status = USE_ORIGIN;
    slice key = header(request, "Peerd-Key");
    bool with_proof;
    if (nginx_access_may_ask(&f->access, nginx_take_credential(&key), &with_proof) &&
        select_sibling(f, lookup, with_proof, reply))
        put_request_for_sibling(f, key, reply);
    nginx_misses_begin(&f->misses, &lookup->key, reply->status == USE_SIBLING, moment_now());
}

/* nginx has missed. Whom should it ask? */
static void serve_pick(void *state, const route_request *request, route_reply *reply)
{
    nginx_feed *f = state;
    if (f->traffic.asked == 0)
        f->traffic.first_asked_ms = uv_now(f->host->loop);
    f->traffic.asked++;
    reply->status = USE_ORIGIN;
    const slice cache_status = header(request, "Peerd-Cache-Status");
    slice cache_key = header(request, "Peerd-Key");
    if (cache_key.len == 0)
        f->misses.with_credentials = moment_now();
    nginx_take_credential(&cache_key);
    nginx_text url;
    if (!nginx_key_to_url(&f->settings->keys, cache_key, &url))
        return;
    const cd_key key = cd_key_of_url(f->host->hasher, url.at, url.len);
    /* What the site keeps out of its own cache is kept out of the siblings' too. */
    if (slice_is(cache_status, "BYPASS"))
        nginx_misses_begin(&f->misses, &key, false, moment_now());
    if (!slice_is(cache_status, "MISS") && !slice_is(cache_status, "EXPIRED"))
        return;

    /* A purge may be why it missed. */
    nginx_purges_catch_up(f);
    for (size_t i = 0; i < f->cache_count; i++) {
        nginx_watcher_catch_up(f->caches[i].watcher);
        nginx_index_missed(f->caches[i].index, cache_key, nginx_text_slice(&url));
    }
    const uint32_t half_deadline_ms = (uint32_t)(1000 * f->settings->deadline_s / 2);
    reply->lookup = (route_lookup){key, half_deadline_ms, finish_pick};
}

static freshness relayed_freshness(const route_request *request)
{
    static const char *const names[] = {
        "Peerd-Cache-Control", "Peerd-Set-Cookie", "Peerd-X-Accel-Expires",
        "Peerd-Age",           "Peerd-Date",       "Peerd-Expires"};
    freshness relayed = freshness_empty();
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        const slice value = header(request, names[i]);
        if (value.len > 0)
            freshness_read_dated_header(&relayed, slice_of(names[i] + strlen("Peerd-")), value);
    }
    return relayed;
}

/* nginx reports its own failures as 502 and 504 too, but no Date has come with those. */
static nginx_fetch classify_failure(slice status, bool has_date)
{
    if (slice_is(status, "504"))
        return has_date ? NGINX_FALSE_HIT : NGINX_TIMED_OUT;
    if (slice_is(status, "502"))
        return has_date ? NGINX_LONG_HEADERS : NGINX_UNREACHABLE;
    return slice_is(status, "403") ? NGINX_REFUSED : NGINX_NOT_200;
}

/* With NGINX_FETCHED, says how long nginx may keep the sibling's response. */
static nginx_fetch validate(const route_request *request, int64_t *keep_s)
{
    const freshness relayed = relayed_freshness(request);
    const slice status = header(request, "Peerd-Status");
    uint64_t asked;
    if (!slice_is(status, "200"))
        return classify_failure(status, relayed.date != HTTP_ABSENT);
    if (!freshness_is_shareable(&relayed))
        return NGINX_NOT_PUBLIC;
    if (!is_variant_trusted(request))
        return NGINX_UNTRUSTED_VARIANT;
    if (!slice_to_uint(header(request, "Peerd-Asked"), 10, &asked) || asked > UINT32_MAX)
        return NGINX_NOT_FRESH;
    /* Subtract the time that the fetch took, and one second for the clock's rounding. */
    const int64_t spent_s = clock_unix_s() - (int64_t)asked;
    *keep_s = freshness_left_s(&relayed) - (spent_s > 0 ? spent_s : 0) - 1;

    /* For a copy that it is revalidating, nginx would take 0 to renew the whole lifetime. */
    const int64_t least_s = slice_is(header(request, "Peerd-Cache-Status"), "EXPIRED") ? 1 : 0;
    return *keep_s >= least_s ? NGINX_FETCHED : NGINX_NOT_FRESH;
}

/*
 * The ports for siblings of nginx and Varnish, which send X-Accel-Expires, add nothing else for
 * their hop. For any other proxy, this gives the headers that it added to, as it received them.
 * A config from release 0.1 sends none of these, and hides them all.
 */
static bool put_headers_before_hop(const route_request *request, route_reply *reply)
{
    if (header(request, "Peerd-X-Accel-Expires").len > 0)
        return false;
    bool any = false;
    for (size_t i = 0; nginx_hop_header(i); i++) {
        char name[64];
        snprintf(name, sizeof name, "Peerd-Hop-%s", nginx_hop_header(i));
        const slice value = header(request, name);
        const slice before = nginx_before_last_hop(value, header(request, "Peerd-Hop-Via"));
        if (before.len > 0)
            put_header(reply, name, before);
        any |= value.len > 0;
    }
    return any;
}

/* A config from release 0.1 sends neither the key nor the length. */
static void report_fetch(nginx_feed *f, const route_request *request, nginx_fetch fetch)
{
    const plugin_host *host = f->host;
    host->outcome(host->node, header(request, "Peerd-Sibling"), fetch == NGINX_FETCHED);
    nginx_text url;
    if (!nginx_key_to_url(&f->settings->keys, header(request, "Peerd-Key"), &url)) {
        nginx_count_fetch(f, fetch, NULL);
        return;
    }
    const cd_key key = cd_key_of_url(host->hasher, url.at, url.len);
    nginx_count_fetch(f, fetch, &key);
    uint64_t body_bytes;
    if (!slice_to_uint(header(request, "Peerd-Length"), 10, &body_bytes))
        body_bytes = SIZE_UNKNOWN;
    if (fetch == NGINX_FETCHED)
        host->served(host->node, &key, nginx_text_slice(&url), body_bytes);
}

/* The sibling has answered, or failed to. May nginx use that? */
static void serve_validate(void *state, const route_request *request, route_reply *reply)
{
    nginx_feed *f = state;
    int64_t keep_s = 0;
    const nginx_fetch fetch = validate(request, &keep_s);
    report_fetch(f, request, fetch);
    if (fetch != NGINX_FETCHED) {
        reply->status = USE_ORIGIN;
        return;
    }
    put_number(reply, "Peerd-Keep", keep_s);
    const bool has_hop = put_headers_before_hop(request, reply);
    reply->status = has_hop ? USE_SIBLING_BUT_ITS_HOP : USE_SIBLING;
}

/* A sibling asks for the whole URL, as Squid does, or for a path. True if the former. */
static bool requested_url(const route_request *request, nginx_text *url)
{
    slice line = header(request, "Peerd-Request");
    slice_word(&line);
    const slice target = slice_word(&line);
    const bool absolute = !slice_starts(target, "/");
    nginx_text_clear(url);
    if (!absolute) {
        const bool https = slice_is(header(request, "X-Forwarded-Proto"), "https");
        nginx_text_put(url, slice_of(https ? "https://" : "http://"));
        nginx_text_put(url, header(request, "Host"));
    }
    nginx_text_put(url, target);
    return absolute;
}

/* The zone that has a fresh copy for this request, or NULL. */
static const nginx_cache *find_copy(const nginx_feed *f, slice key, const route_request *request,
                                    bool is_for_nginx, uint32_t now, nginx_sharing *sharing)
{
    for (size_t i = 0; i < f->cache_count; i++) {
        nginx_watcher_catch_up(f->caches[i].watcher); /* a private file may have replaced it */
        *sharing = nginx_index_select(f->caches[i].index, key, request, is_for_nginx);
        if (sharing->until > now)
            return &f->caches[i];
    }
    return NULL;
}

/*
 * nginx passes on the Age that it got, and adds none. So an nginx that asks, and takes its TTL from
 * X-Accel-Expires, is given an Age only if the origin sent one.
 */
static void put_age(bool as_stored, const nginx_sharing *sharing, uint32_t now, route_reply *reply)
{
    const uint32_t since = as_stored ? sharing->came_aged_since : sharing->aged_since;
    if (since > 0 || !as_stored)
        put_number(reply, "Peerd-Age", now > since ? now - since : 0);
}

/* Someone asks the siblings' port for an object. May they have it, and under which key is it? */
static void serve_authorize(void *state, const route_request *request, route_reply *reply)
{
    nginx_feed *f = state;
    const nginx_keys *keys = &f->settings->keys;
    const slice client = header(request, "Peerd-Client");
    nginx_text url;
    nginx_text key;
    const bool absolute = requested_url(request, &url);
    const cd_key object = cd_key_of_url(f->host->hasher, url.at, url.len);
    const admission_grounds grounds = nginx_access_admit(
        &f->access, client, header(request, "Peerd-Proof"), url.overflowed ? NULL : &object);
    if (grounds == ADMIT_NONE) {
        f->traffic.refused++;
        snprintf(f->traffic.last_refused, sizeof f->traffic.last_refused, "%s", client.at);
        reply->status = FORBIDDEN;
        return;
    }
    reply->status = NOT_CACHED; /* the one refusal besides 403 that auth_request takes quietly */
    if (url.overflowed || !nginx_key_from_url(keys, nginx_text_slice(&url), &key))
        return;
    /* A Squid and a released Varnish pass on their clients' headers. */
    const bool is_nginx = header(request, "Peerd-Stored-Age").len > 0 && !absolute &&
                          grounds != ADMIT_SQUID && header(request, "X-Varnish").len == 0;
    const uint32_t now = (uint32_t)clock_unix_s();
    nginx_sharing sharing;
    nginx_purges_catch_up(f);
    const nginx_cache *cache =
        find_copy(f, nginx_text_slice(&key), request, is_nginx, now, &sharing);
    if (!cache)
        return;
    f->traffic.served++;
    nginx_index_used(cache->index, nginx_text_slice(&key));
    reply->status = AUTHORIZED;
    put_header(reply, "Peerd-Zone", slice_of(cache->zone->name));
    put_header(reply, "Peerd-Key", nginx_text_slice(&key));
    put_age(is_nginx, &sharing, now, reply);
    if (!absolute) /* Squid would pass it on to its clients */
        put_number(reply, "Peerd-Keep", sharing.until - now);
}

const plugin_route nginx_routes[] = {
    {NGINX_ROUTES "/pick", FOR_OWN_PROXY, serve_pick},
    {NGINX_ROUTES "/judge", FOR_OWN_PROXY, serve_validate},
    {NGINX_ROUTES "/vouch", FOR_OWN_PROXY, serve_authorize},
    {0},
};
