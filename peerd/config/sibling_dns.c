#include "peerd/config/sibling_dns.h"

#include <stdlib.h>
#include <unistd.h>

/* Only an address of this host can be bound. */
static bool is_local(const ip_address *ip)
{
    const socket_address address = ip_to_socket(ip, 0);
    const int fd = socket(address.any.sa_family, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return false;
    const bool bound = bind(fd, &address.any, address.len) == 0;
    close(fd);
    return bound;
}

bool is_own_address(const ip_address *ip, const ip_address *listening)
{
    return ip_is_wildcard(listening) ? is_local(ip) : ip_equal(ip, listening);
}

/* A dual-stack node has two addresses but is one sibling. So use one family: ours, if present. */
static bool uses_v4(const ip_address *own_address, const ip_list *found)
{
    const bool own = ip_is_v4(own_address);
    for (size_t i = 0; i < found->count; i++)
        if (ip_is_v4(&found->items[i]) == own)
            return own;
    return !own;
}

static int compare_addresses(const void *a, const void *b)
{
    return memcmp(a, b, sizeof(ip_address));
}

void sibling_dns_select(const sibling_spec *pattern, const ip_list *found,
                        const ip_address *own_address, uint16_t own_port,
                        sibling_dns_answer *answer)
{
    const bool v4 = uses_v4(own_address, found);
    const bool has_own_port = sibling_url_endpoint(pattern).port == own_port;
    answer->count = 0;
    for (size_t i = 0; i < found->count && answer->count < MAX_SIBLINGS; i++) {
        const ip_address *ip = &found->items[i];
        if (ip_is_v4(ip) == v4 && !(has_own_port && is_own_address(ip, own_address)))
            answer->addresses[answer->count++] = *ip;
    }
    qsort(answer->addresses, answer->count, sizeof *answer->addresses, compare_addresses);
}

void sibling_dns_list(const sibling_spec *pattern, const sibling_dns_answer *answer,
                      sibling_list *siblings)
{
    for (size_t i = 0; i < answer->count; i++) {
        const ip_label address = ip_format(&answer->addresses[i]);
        sibling_spec spec = *pattern;
        spec.discovered = true;
        snprintf(spec.proxy.host, sizeof spec.proxy.host, "%s", address.text);
        snprintf(spec.name, sizeof spec.name, "%s%s", address.text[0] == ':' ? "0" : "",
                 address.text);
        for (char *colon = spec.name; (colon = strchr(colon, ':'));)
            *colon = '-';
        sibling_list_add(siblings, &spec, NULL); /* refused if another name gave the address too */
    }
}
