/* Why nginx's objects are not shared. */
#ifndef PLUGIN_NGINX_CACHE_REASONS_H
#define PLUGIN_NGINX_CACHE_REASONS_H

#include <stdint.h>

struct json_t; /* the module has no jansson */

/* What became of an object that nginx has cached. */
typedef enum nginx_admission {
    NGINX_SETS_COOKIE,
    NGINX_NO_CACHE,
    NGINX_PRIVATE,
    NGINX_REDIRECT,
    NGINX_OTHER_STATUS,
    NGINX_UNKNOWN_VARIANT,
    NGINX_CAME_STALE,
    NGINX_LONG_URL,
    NGINX_NOT_A_URL,
    NGINX_OTHER_ZONE,
    NGINX_ADVERTISED,
    NGINX_ADMISSION_KINDS,
} nginx_admission;

/* What became of a miss for which a sibling was selected. */
typedef enum nginx_fetch {
    NGINX_FALSE_HIT,
    NGINX_NO_ADDRESS,
    NGINX_UNREACHABLE,
    NGINX_TIMED_OUT,
    NGINX_REFUSED,
    NGINX_NOT_200,
    NGINX_NOT_PUBLIC,
    NGINX_NOT_FRESH,
    NGINX_UNTRUSTED_VARIANT,
    NGINX_LONG_HEADERS,
    NGINX_NOT_DELIVERED,
    NGINX_FETCHED,
    NGINX_FETCH_KINDS,
} nginx_fetch;

/* The names in the status. Neither takes NGINX_ADVERTISED or NGINX_FETCHED. */
const char *nginx_admission_name(nginx_admission admission);
const char *nginx_fetch_name(nginx_fetch fetch);

/* Both add a table to the plugin's status. */
void nginx_report_admissions(struct json_t *status, const uint64_t counts[NGINX_ADMISSION_KINDS]);
void nginx_report_fetches(struct json_t *status, const uint64_t counts[NGINX_FETCH_KINDS],
                          uint64_t selected);

#endif
