#include "plugin/squid/feed/changes.h"

#include <curl/curl.h>
#include <strings.h>

#include "digest/util/options.h"
#include "plugin/squid/log/escape.h"
#include "plugin/squid/store/manager.h"

/* Squid invalidates after any other method. */
static bool leaves_cache_alone(slice method)
{
    static const char *const methods[] = {"GET",      "HEAD", "CONNECT", "TRACE",  "OPTIONS",
                                          "PROPFIND", "COPY", "LOCK",    "UNLOCK", "SEARCH"};
    for (size_t i = 0; i < COUNT_OF(methods); i++)
        if (slice_is(method, methods[i]))
            return true;
    return false;
}

squid_change squid_change_of(const squid_request *r)
{
    if (slice_starts(r->result, "UDP_")) {
        const bool was_obeyed = slice_is(r->result, "UDP_HIT") || slice_is(r->result, "UDP_MISS");
        return was_obeyed && slice_is(r->method, "HTCP_CLR") ? CHANGE_CLEAR : CHANGE_NONE;
    }
    if (leaves_cache_alone(r->method))
        return CHANGE_NONE;
    const bool went_upstream = squid_went_upstream(r);
    if (slice_is(r->client, SQUID_CONTROL_ADDRESS) && !went_upstream)
        return CHANGE_EVICTION;
    /* Squid never forwards a PURGE, so a 404 is its own: allowed, but not cached here. */
    if (slice_is(r->method, "PURGE"))
        return r->status == 200 || r->status == 404 ? CHANGE_PURGE : CHANGE_NONE;
    return went_upstream && r->status >= 200 && r->status < 400 ? CHANGE_WRITE : CHANGE_NONE;
}

static bool set_url(CURLU *url, slice logged)
{
    cd_buf text = {0};
    squid_unescape(logged, &text);
    cd_buf_put(&text, "", 1);
    const bool ok =
        !text.failed && curl_url_set(url, CURLUPART_URL, (const char *)text.data, 0) == CURLUE_OK;
    cd_buf_free(&text);
    return ok;
}

static bool have_same_part(CURLU *a, CURLU *b, CURLUPart part)
{
    char *first = NULL;
    char *second = NULL;
    curl_url_get(a, part, &first, CURLU_DEFAULT_PORT);
    curl_url_get(b, part, &second, CURLU_DEFAULT_PORT);
    const bool is_same = first && second && strcasecmp(first, second) == 0;
    curl_free(first);
    curl_free(second);
    return is_same;
}

bool squid_resolve_location(const squid_request *r, slice logged, cd_buf *out)
{
    CURLU *base = logged.len > 0 ? curl_url() : NULL;
    CURLU *named = base && set_url(base, r->url) ? curl_url_dup(base) : NULL;
    char *text = NULL;
    if (named && set_url(named, logged) && have_same_part(base, named, CURLUPART_SCHEME) &&
        have_same_part(base, named, CURLUPART_HOST) &&
        have_same_part(base, named, CURLUPART_PORT)) {
        curl_url_set(named, CURLUPART_FRAGMENT, NULL, 0);
        curl_url_get(named, CURLUPART_URL, &text, 0);
    }
    const bool is_resolved = text != NULL;
    if (is_resolved)
        cd_buf_puts(out, text);
    curl_free(text);
    curl_url_cleanup(named);
    curl_url_cleanup(base);
    return is_resolved && !out->failed;
}
