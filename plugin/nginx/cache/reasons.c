#include "plugin/nginx/cache/reasons.h"

#include <string.h>

#include "digest/util/options.h"
#include "plugin/api/reasons.h"

#define ONLY_200 "only 200s are shared; take the peering lines out of the locations that cache "

static const unshared_reason admissions[NGINX_ADMISSION_KINDS] = {
    [NGINX_SETS_COOKIE] = {"set_cookie", "the origin sent Set-Cookie, which the site ignores",
                           "have the origin leave Set-Cookie off these responses; "
                           "proxy_ignore_headers and proxy_hide_header do not take it out of the "
                           "cache's files"},
    [NGINX_NO_CACHE] = {"no_cache", "the origin said no-cache, which the site ignores",
                        "have the origin send Cache-Control: max-age for these responses"},
    [NGINX_PRIVATE] = {"private", "the origin said private or no-store, which the site ignores",
                       "if they are public, have the origin send Cache-Control: max-age for them"},
    [NGINX_REDIRECT] = {"redirect", "they are redirects, such as 301", ONLY_200 "redirects"},
    [NGINX_OTHER_STATUS] = {"status", "their status is not 200, but one such as 404 or 206",
                            ONLY_200 "other statuses"},
    [NGINX_UNKNOWN_VARIANT] =
        {"vary", "they have Vary: *, a Vary in several lines, or one of too many different Varys",
         "have the origin name the same few headers, in one line of Vary"},
    [NGINX_CAME_STALE] = {"stale", "they came with an Age past their lifetime", NULL},
    [NGINX_LONG_URL] = {"long_url", "their URLs are over 2,048 bytes",
                        "leave the query out of proxy_cache_key, if it does not choose the object"},
    [NGINX_NOT_A_URL] = {"other_key", "their keys are not of the form of nginx-cache-key",
                         "give each location that caches in this zone the same proxy_cache_key, "
                         "and set nginx-cache-key to it"},
    [NGINX_OTHER_ZONE] = {"other_zone", "nginx had hits on them, but not in a zone that is watched",
                          "add an nginx-cache-path for each proxy_cache_path that is peered, "
                          "restart peerd, and write the config again"},
};

static const unshared_reason fetches[NGINX_FETCH_KINDS] = {
    [NGINX_FALSE_HIT] = {"false_hit", "the sibling did not have them", NULL},
    [NGINX_NO_ADDRESS] = {"no_address", "the name of the sibling's proxy did not resolve",
                          "correct the sibling's proxy=, or its DNS record"},
    [NGINX_UNREACHABLE] = {"unreachable", "the sibling's proxy refused or closed the connection",
                           "check that it runs, and that proxy= names its port for siblings"},
    [NGINX_TIMED_OUT] = {"timeout", "the sibling's proxy did not answer in time",
                         "check the firewall and the sibling's load, or raise nginx-deadline and "
                         "write the config again"},
    [NGINX_REFUSED] =
        {"refused", "the sibling answered 403",
         "give both nodes the same secret, and write the config again; without a secret, "
         "give the address that this nginx connects from as this node's proxy= there"},
    [NGINX_NOT_200] = {"status", "the sibling answered neither 200 nor 504",
                       "check that proxy= names its port for siblings, not the one for clients"},
    [NGINX_NOT_PUBLIC] = {"private",
                          "the sibling's copy had Set-Cookie, private, no-store or no-cache",
                          "have the origin leave those off the responses that are public"},
    [NGINX_NOT_FRESH] = {"no_lifetime", "the sibling's copy had expired, or stated no lifetime",
                         "have the origin send Cache-Control: max-age or Expires"},
    [NGINX_UNTRUSTED_VARIANT] =
        {"variant", "the sibling's copy may not be the variant that this site would keep",
         "take Vary out of proxy_ignore_headers, and run this release with purge-siblings on every "
         "node"},
    [NGINX_LONG_HEADERS] = {"long_headers", "the sibling's headers were too long for the router",
                            "write the config again, and reload nginx"},
    [NGINX_NOT_DELIVERED] =
        {"not_delivered",
         "their headers were too long for the site, or the response was cut or invalid",
         "give both of the site's locations the same proxy_buffer_size; "
         "nginx's error log has the cause"},
};

const char *nginx_admission_name(nginx_admission admission)
{
    return admissions[admission].name;
}

const char *nginx_fetch_name(nginx_fetch fetch)
{
    return fetches[fetch].name;
}

void nginx_report_admissions(json_t *status, const uint64_t counts[NGINX_ADMISSION_KINDS])
{
    uint64_t total = 0;
    for (size_t i = 0; i < NGINX_ADMISSION_KINDS; i++)
        total += counts[i];
    unshared_reason reasons[COUNT_OF(admissions)];
    memcpy(reasons, admissions, sizeof reasons);
    /* Every site has some redirects and errors. They are a fault only if little else is cached. */
    if (2 * counts[NGINX_ADVERTISED] > total) {
        reasons[NGINX_REDIRECT].fix = NULL;
        reasons[NGINX_OTHER_STATUS].fix = NULL;
    }
    reasons_report(status, NOT_ADVERTISED, reasons, counts, total);
}

void nginx_report_fetches(json_t *status, const uint64_t counts[NGINX_FETCH_KINDS],
                          uint64_t selected)
{
    reasons_report(status, NOT_FETCHED, fetches, counts, selected);
}
