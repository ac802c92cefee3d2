#include "digest/replay/log/object.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

static void watch_queries(url_counters *counters, slice url)
{
    const char *mark = memchr(url.at, '?', url.len);
    if (mark && mark + 1 < url.at + url.len)
        counters->has_queries = true;
    else if (mark && url.at[0] != '/')
        counters->bare_queries++;
}

static void watch_dropped(url_counters *counters, slice host)
{
    const uint64_t hash = XXH3_64bits(host.at, host.len) | 1;
    if (counters->dropped_host == 0)
        counters->dropped_host = hash;
    counters->dropped_several |= hash != counters->dropped_host;
}

/* Akamai logs a path without its first slash. */
static bool lacks_slash(slice path, slice host)
{
    const bool has_host = path.len >= host.len && memcmp(path.at, host.at, host.len) == 0;
    return !has_host && !slice_has(slice_until(&path, '?'), "://");
}

static char *append(char *to, slice text)
{
    return text.len > 0 ? mempcpy(to, text.at, text.len) : to;
}

slice object_url(const record *rec, url_policy policy, cd_buf *buffer, url_counters *counters)
{
    slice host = rec->host;
    slice path = rec->object;
    if (!counters->has_queries)
        watch_queries(counters, path);
    if (policy != URLS_AS_WRITTEN && url_split(rec->object, &host, &path) &&
        policy == URLS_WITHOUT_HOST) {
        watch_dropped(counters, host);
        host.len = 0;
    }
    const bool is_path = path.len > 0 && path.at[0] == '/';
    counters->paths += is_path && host.len == 0;
    const bool add_host = host.len > 0 && (is_path || lacks_slash(path, host));
    const bool add_query = rec->query.len > 0 && !memchr(path.at, '?', path.len);
    if (!add_host && !add_query)
        return path;
    buffer->len = 0;
    char *const start =
        (char *)cd_buf_extend(buffer, sizeof "http:///?" + host.len + path.len + rec->query.len);
    if (!start)
        return path;
    char *end = start;
    if (add_host) {
        end = append(append(end, slice_of("http://")), host);
        if (!is_path)
            *end++ = '/';
    }
    end = append(end, path);
    if (add_query) {
        *end++ = '?';
        end = append(end, rec->query);
    }
    return (slice){start, (size_t)(end - start)};
}

bool object_slices(const record *rec, const byte_range *range, uint64_t slice_bytes, slice_run *out)
{
    const byte_range whole = {RANGE_OPEN};
    if (!range)
        range = &whole;
    if (range->kind == RANGE_UNPLACED)
        return false;
    /* A client may ask for more than there is, or leave before the end. */
    uint64_t last = range->first + (rec->size_bytes > 0 ? rec->size_bytes - 1 : 0);
    if (range->kind == RANGE_CLOSED && (range->last < last || rec->size_bytes == 0))
        last = range->last;
    uint64_t object_bytes = range->object_bytes;
    if (range->kind == RANGE_OPEN && object_bytes == 0)
        object_bytes = range->first + rec->size_bytes;

    out->next = range->first / slice_bytes;
    out->left = last / slice_bytes - out->next + 1;
    const uint64_t last_start = last - last % slice_bytes;
    out->last_bytes = slice_bytes;
    if (object_bytes > last && object_bytes - last_start < slice_bytes)
        out->last_bytes = object_bytes - last_start;
    if (range->kind == RANGE_OPEN && rec->size_bytes == 0)
        out->last_bytes = 0; /* unknown, as in a 304 */
    return true;
}
