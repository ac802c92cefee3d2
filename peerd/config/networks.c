#include "peerd/config/networks.h"

#include <stdlib.h>

bool endpoint_resolve(const endpoint *where, ip_address *ip, cd_error *err)
{
    ip_list found = {0};
    const int status = ip_list_resolve(&found, where->host);
    if (status == 0)
        *ip = found.items[0];
    else
        cd_error_set(err, CD_IO, "cannot resolve %s: %s", where->host, gai_strerror(status));
    ip_list_free(&found);
    return status == 0;
}

static bool parse_networks(const option *opt, const char *text, void *field, cd_error *err)
{
    (void)opt;
    network_list *list = field;
    slice rest = slice_of(text);
    do {
        ip_network *items = realloc(list->items, (list->count + 1) * sizeof *items);
        if (!items)
            return CD_FAIL_MEMORY(err);
        list->items = items;
        if (!ip_network_parse(slice_trim(slice_until(&rest, ',')), &items[list->count]))
            return CD_FAIL(
                err, CD_INVALID,
                "is not an address or a network; write one like 192.0.2.0/24 or 2001:db8::1");
        list->count++;
    } while (rest.len > 0);
    return true;
}

static void release_networks(void *field)
{
    network_list *list = field;
    free(list->items);
    *list = (network_list){0};
}

const option_type option_networks = {parse_networks, release_networks};

bool networks_contain(const network_list *list, const ip_address *ip)
{
    for (size_t i = 0; i < list->count; i++)
        if (ip_network_contains(&list->items[i], ip))
            return true;
    return false;
}

bool networks_equal(const network_list *a, const network_list *b)
{
    bool equal = a->count == b->count;
    for (size_t i = 0; equal && i < a->count; i++)
        equal = a->items[i].prefix_bits == b->items[i].prefix_bits &&
                ip_equal(&a->items[i].base, &b->items[i].base);
    return equal;
}
