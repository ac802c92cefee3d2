/* Network addresses as people write them. */
#ifndef UTIL_ADDRESS_H
#define UTIL_ADDRESS_H

#include "digest/core/slice.h"
#include "digest/util/options.h"

enum { MAX_HOST_LEN = 253 };

/* `host` has only letters, digits and ".-_:", so it is safe in any config file. */
typedef struct endpoint {
    char host[MAX_HOST_LEN + 1]; /* IPv6 without brackets */
    uint16_t port;
} endpoint;

/*
 * Takes HOST:PORT or [IPV6]:PORT. The port may be left out if `default_port` is not 0. Errors
 * continue a sentence, as those of options do.
 */
bool endpoint_parse(slice text, uint16_t default_port, endpoint *out, cd_error *err);
bool port_parse(slice text, uint16_t *port, cd_error *err);

typedef struct endpoint_label {
    char text[MAX_HOST_LEN + sizeof "[]:65535"];
} endpoint_label;

endpoint_label endpoint_text(const endpoint *where);

extern const option_type option_endpoint; /* endpoint */

#endif
