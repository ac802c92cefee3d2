#include "plugin/client/directory.h"

#include <stdlib.h>

#include "plugin/client/replies.h"

struct sibling_directory {
    ip_list sources;
    size_t count;
    sibling_address proxies[]; /* those of one sibling are together */
};

static bool take_proxies(sibling_directory *d, slice list)
{
    while (list.len > 0 && !slice_is(list, "-")) {
        peerd_sibling named;
        size_t count;
        sibling_address *proxy = &d->proxies[d->count++];
        if (!reply_parse_siblings(slice_until(&list, ','), &named, 1, &count) || count == 0 ||
            !ip_parse(slice_of(named.host), &proxy->ip))
            return false;
        memcpy(proxy->name, named.name, sizeof proxy->name);
        proxy->port = named.port;
    }
    return true;
}

static bool take_addresses(ip_list *addresses, slice list)
{
    for (ip_address ip; list.len > 0;)
        if (ip_parse(slice_until(&list, ','), &ip) && !ip_list_add(addresses, &ip))
            return false;
    return true;
}

sibling_directory *directory_parse(slice reply)
{
    const slice proxies = slice_word(&reply);
    size_t capacity = 1;
    for (size_t i = 0; i < proxies.len; i++)
        capacity += proxies.at[i] == ',';
    sibling_directory *d = calloc(1, sizeof *d + capacity * sizeof *d->proxies);
    if (d && take_proxies(d, proxies) && take_addresses(&d->sources, slice_word(&reply)))
        return d;
    directory_free(d);
    return NULL;
}

void directory_free(sibling_directory *d)
{
    if (d)
        ip_list_free(&d->sources);
    free(d);
}

const sibling_address *directory_find(const sibling_directory *d, const char *name, size_t *count)
{
    const sibling_address *first = NULL;
    *count = 0;
    for (size_t i = 0; d && i < d->count; i++) {
        if (strcmp(d->proxies[i].name, name) != 0)
            continue;
        first = first ? first : &d->proxies[i];
        *count += first + *count == &d->proxies[i];
    }
    return first;
}

bool directory_lists(const sibling_directory *d, const ip_address *source)
{
    return d && ip_list_contains(&d->sources, source);
}
