#include "peerd/http/relayed.h"

#include <strings.h>

/* A Squid with `via off` still sends Connection, and adds max-age unless there is no-cache. */
static bool has_squids_headers(const http_request *request)
{
    const char *control = http_header(request, MHD_HTTP_HEADER_CACHE_CONTROL);
    return control && http_header(request, MHD_HTTP_HEADER_CONNECTION) &&
           (strcasestr(control, "max-age") || strcasestr(control, "no-cache"));
}

relay_sign relay_sign_of(const http_request *request)
{
    if (http_header(request, MHD_HTTP_HEADER_VIA) || has_squids_headers(request))
        return RELAY_FORWARD;
    return http_header(request, "X-Forwarded-For") ? RELAY_REVERSE : RELAY_NONE;
}

typedef struct hops {
    size_t proxies;
    bool has_client_address;
} hops;

/* For a request of its own, Squid gives the unspecified address. */
static bool names_a_client(const char *forwarded_for)
{
    return strcasecmp(forwarded_for, "unknown") != 0 && strcmp(forwarded_for, "::") != 0 &&
           strcmp(forwarded_for, "0.0.0.0") != 0;
}

static enum MHD_Result count_hops(void *context, enum MHD_ValueKind kind, const char *name,
                                  const char *value)
{
    (void)kind;
    hops *found = context;
    if (!value)
        return MHD_YES;
    if (strcasecmp(name, "X-Forwarded-For") == 0)
        found->has_client_address |= names_a_client(value);
    if (strcasecmp(name, MHD_HTTP_HEADER_VIA) == 0)
        for (slice rest = slice_of(value); rest.len > 0; slice_until(&rest, ','))
            found->proxies++;
    return MHD_YES;
}

bool relay_has_client(const http_request *request)
{
    hops found = {0};
    MHD_get_connection_values(request->connection, MHD_HEADER_KIND, count_hops, &found);
    return found.has_client_address || found.proxies > 1;
}
