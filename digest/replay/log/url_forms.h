/*
 * One object may be logged in two forms. HAProxy writes HTTP/2's URL whole, and HTTP/1.1's as a
 * path. This finds out from a file's first requests how to give both the same key.
 */
#ifndef REPLAY_URL_FORMS_H
#define REPLAY_URL_FORMS_H

#include "digest/replay/log/fields/parser.h"

typedef enum url_policy {
    URLS_AS_WRITTEN,
    URLS_WITHOUT_SCHEME, /* paths have their host in another field, but no scheme */
    URLS_WITHOUT_HOST,   /* paths have no host */
} url_policy;

enum { PATH_FILTER_BITS = 1 << 16 };

/* All zeros at first. */
typedef struct url_forms {
    size_t absolute;
    size_t hosted_paths;
    size_t bare_paths;
    size_t in_both_forms;
    uint64_t first_host;
    bool has_several_hosts;
    uint8_t seen[2][PATH_FILTER_BITS / 8]; /* hashes of paths: from absolute URLs, and others */
} url_forms;

/* False unless the URL is http:// or https://, a host and a path. */
bool url_split(slice url, slice *host, slice *path);

void url_forms_add(url_forms *forms, const record *rec);

/* `mixes_forms`: the format is known to, even if these lines do not show it. */
url_policy url_forms_policy(const url_forms *forms, bool mixes_forms);

#endif
