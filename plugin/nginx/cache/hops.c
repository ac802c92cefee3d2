#include "plugin/nginx/cache/hops.h"

#include "digest/util/options.h"

const char *nginx_hop_header(size_t i)
{
    static const char *const names[] = {"Via", "Cache-Status", "X-Cache", "X-Cache-Lookup",
                                        "X-Varnish"};
    return i < COUNT_OF(names) ? names[i] : NULL;
}

/* Leaves the items before it in `list`. A comma in a comment or in quotes separates nothing. */
static slice take_last_item(slice *list)
{
    size_t start = 0;
    size_t depth = 0;
    bool is_quoted = false;
    for (size_t i = 0; i < list->len; i++) {
        const char c = list->at[i];
        if (c == '\\')
            i++;
        else if (c == '"' && depth == 0)
            is_quoted = !is_quoted;
        else if (c == '(' && !is_quoted)
            depth++;
        else if (c == ')' && depth > 0)
            depth--;
        else if (c == ',' && depth == 0 && !is_quoted)
            start = i + 1;
    }
    const slice last = slice_trim(slice_from(*list, start));
    *list = slice_trim((slice){list->at, start > 0 ? start - 1 : 0});
    return last;
}

/* As in "1.1 NAME (squid/6.13)", "NAME;hit", "HIT from NAME" and "HIT from NAME:3128". */
static bool names_host(slice item, slice host)
{
    while (item.len > 0) {
        slice word = slice_word(&item);
        word = slice_until(&word, ';');
        word = slice_until(&word, ':');
        if (word.len == host.len && memcmp(word.at, host.at, host.len) == 0)
            return true;
    }
    return false;
}

slice nginx_before_last_hop(slice value, slice via)
{
    slice hop = take_last_item(&via);
    slice_word(&hop);
    const slice host = slice_word(&hop);
    const bool is_squid = slice_starts(slice_word(&hop), "(squid");

    slice before = value;
    const slice last = take_last_item(&before);
    /* X-Cache has the visible_hostname, and Via the unique_hostname, where the two differ. */
    const bool is_only_hop = via.len == 0 && slice_starts(last, "HIT from ");
    return !is_squid || is_only_hop || names_host(last, host) ? before : value;
}
