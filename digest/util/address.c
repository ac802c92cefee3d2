#include "digest/util/address.h"

#include <ctype.h>

bool port_parse(slice text, uint16_t *port, cd_error *err)
{
    uint64_t value;
    if (!slice_to_uint(text, 10, &value) || value == 0 || value > UINT16_MAX)
        return CD_FAIL(err, CD_INVALID, "has port \"%.*s\"; give one from 1 to 65535",
                       SLICE_ARG(text));
    *port = (uint16_t)value;
    return true;
}

static bool is_host(slice host)
{
    for (size_t i = 0; i < host.len; i++)
        if (!isalnum((unsigned char)host.at[i]) && !(host.at[i] && strchr(".-_:", host.at[i])))
            return false;
    return host.len > 0 && host.len <= MAX_HOST_LEN && host.at[0] != '-';
}

bool endpoint_parse(slice text, uint16_t default_port, endpoint *out, cd_error *err)
{
    slice host;
    if (slice_starts(text, "[") && slice_has(text, "]")) {
        text = slice_from(text, 1);
        host = slice_until(&text, ']');
    } else {
        const char *colon = memchr(text.at, ':', text.len);
        host = (slice){text.at, colon ? (size_t)(colon - text.at) : text.len};
        text = slice_from(text, host.len);
        if (colon && slice_has(slice_from(text, 1), ":"))
            return CD_FAIL(err, CD_INVALID, "needs brackets if it is IPv6, as in [::1]:3129");
    }
    if (!is_host(host) || (text.len > 0 && text.at[0] != ':'))
        return CD_FAIL(err, CD_INVALID, "has no valid host name or address; write HOST:PORT");
    snprintf(out->host, sizeof out->host, "%.*s", (int)host.len, host.at);
    out->port = default_port;
    if (text.len > 0)
        return port_parse(slice_from(text, 1), &out->port, err);
    if (!default_port)
        return CD_FAIL(err, CD_INVALID, "has no port; write HOST:PORT");
    return true;
}

endpoint_label endpoint_text(const endpoint *where)
{
    const bool ipv6 = strchr(where->host, ':') != NULL;
    endpoint_label label;
    snprintf(label.text, sizeof label.text, "%s%s%s:%u", ipv6 ? "[" : "", where->host,
             ipv6 ? "]" : "", where->port);
    return label;
}

static bool parse_endpoint(const option *opt, const char *text, void *field, cd_error *err)
{
    (void)opt;
    return endpoint_parse(slice_of(text), 0, field, err);
}

const option_type option_endpoint = {parse_endpoint, .single = true};
