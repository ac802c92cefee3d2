#include "digest/replay/log/url_forms.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

/* A rarer form than this is a scanner's or a broken client's. */
enum { RARE_ONE_IN = 20 };

bool url_split(slice url, slice *host, slice *path)
{
    if (slice_starts(url, "https://"))
        url = slice_from(url, strlen("https://"));
    else if (slice_starts(url, "http://"))
        url = slice_from(url, strlen("http://"));
    else
        return false;
    const char *slash = memchr(url.at, '/', url.len);
    if (!slash)
        return false;
    *host = (slice){url.at, (size_t)(slash - url.at)};
    *path = slice_from(url, host->len);
    return true;
}

void url_forms_add(url_forms *forms, const record *rec)
{
    slice host;
    slice path = rec->object;
    const bool is_absolute = url_split(rec->object, &host, &path);
    if (is_absolute) {
        const uint64_t hash = XXH3_64bits(host.at, host.len);
        if (forms->absolute++ == 0)
            forms->first_host = hash;
        forms->has_several_hosts |= hash != forms->first_host;
    } else if (!slice_starts(path, "/")) {
        return;
    } else if (rec->host.len > 0) {
        forms->hosted_paths++;
    } else {
        forms->bare_paths++;
    }
    const size_t bit = XXH3_64bits(path.at, path.len) % PATH_FILTER_BITS;
    forms->seen[!is_absolute][bit / 8] |= (uint8_t)(1U << bit % 8);
    if (path.len > 1) /* every site has a "/" */
        forms->in_both_forms += forms->seen[is_absolute][bit / 8] >> bit % 8 & 1;
}

url_policy url_forms_policy(const url_forms *forms, bool mixes_forms)
{
    const size_t paths = forms->bare_paths + forms->hosted_paths;
    const size_t rare = (forms->absolute + paths) / RARE_ONE_IN;
    if (forms->absolute + paths == 0)
        return URLS_AS_WRITTEN;
    if (!mixes_forms &&
        (forms->absolute <= rare || paths <= rare || forms->in_both_forms <= rare / 2))
        return URLS_AS_WRITTEN;
    if (forms->hosted_paths > forms->bare_paths)
        return URLS_WITHOUT_SCHEME;
    return forms->bare_paths > rare || !forms->has_several_hosts ? URLS_WITHOUT_HOST
                                                                 : URLS_AS_WRITTEN;
}
