/* Following a proxy that has no peerd, by polling for its own digest. */
#include <inttypes.h>
#include <stdlib.h>

#include "peerd/mesh/followers.h"

enum { HTTP_OK = 200, HTTP_NOT_MODIFIED = 304 };

typedef struct polled {
    void *digest; /* replaced only by a whole, valid one */
    curl_off_t modified;
    uint64_t fetched;
    cd_buf incoming;
} polled;

static void *create(const sibling *s)
{
    (void)s;
    return calloc(1, sizeof(polled));
}

static void destroy(sibling *s)
{
    polled *p = s->copy;
    if (p->digest)
        s->spec.foreign->destroy(p->digest);
    free(p);
}

static bool prepare(sibling *s)
{
    const polled *p = s->copy;
    const bool has_path = strchr(strstr(s->spec.url, "://") + 3, '/') != NULL;
    char url[2 * MAX_URL_LEN];
    snprintf(url, sizeof url, "%s%s", s->spec.url, has_path ? "" : s->spec.foreign->path);
    curl_easy_setopt(s->transfer.curl, CURLOPT_FILETIME, 1L);
    if (p->modified > 0) {
        curl_easy_setopt(s->transfer.curl, CURLOPT_TIMECONDITION, (long)CURL_TIMECOND_IFMODSINCE);
        curl_easy_setopt(s->transfer.curl, CURLOPT_TIMEVALUE_LARGE, p->modified);
    }
    return curl_easy_setopt(s->transfer.curl, CURLOPT_URL, url) == CURLE_OK;
}

static bool receive(sibling *s, slice bytes)
{
    polled *p = s->copy;
    const uint64_t limit = s->mesh->config->max_digest_bytes;
    curl_off_t announced = -1;
    curl_easy_getinfo(s->transfer.curl, CURLINFO_CONTENT_LENGTH_DOWNLOAD_T, &announced);
    if (announced > (curl_off_t)limit || p->incoming.len + bytes.len > limit)
        return CD_FAIL(&s->transfer.fault, CD_TOO_LARGE,
                       "the digest is too large: the limit, max-digest, is %" PRIu64 " bytes",
                       limit);
    cd_buf_put(&p->incoming, bytes.at, bytes.len);
    if (p->incoming.failed)
        return CD_FAIL_MEMORY(&s->transfer.fault);
    return true;
}

static bool replace_digest(sibling *s)
{
    polled *p = s->copy;
    void *digest =
        s->spec.foreign->decode((cd_span){p->incoming.data, p->incoming.len}, &s->transfer.fault);
    if (!digest)
        return false;
    if (p->digest)
        s->spec.foreign->destroy(p->digest);
    p->digest = digest;
    p->fetched++;
    curl_easy_getinfo(s->transfer.curl, CURLINFO_FILETIME_T, &p->modified);
    return true;
}

static bool finish(sibling *s, long status, uint64_t *pause_ms)
{
    long unchanged = 0;
    curl_easy_getinfo(s->transfer.curl, CURLINFO_CONDITION_UNMET, &unchanged);
    unchanged = (unchanged || status == HTTP_NOT_MODIFIED) && ((const polled *)s->copy)->digest;
    if (!unchanged && status != HTTP_OK)
        return transfer_refused(&s->transfer);
    if (!unchanged && !replace_digest(s))
        return false;
    sibling_heard(s);
    *pause_ms = (uint64_t)(1000 * s->mesh->config->live.poll_s);
    return true;
}

static void disconnect(sibling *s)
{
    cd_buf_free(&((polled *)s->copy)->incoming);
}

static void want_full(sibling *s)
{
    ((polled *)s->copy)->modified = 0;
}

static bool test(const sibling *s, const cd_key *key)
{
    const polled *p = s->copy;
    return p->digest && s->spec.foreign->test(p->digest, key);
}

static cd_replica_status describe(const sibling *s)
{
    const polled *p = s->copy;
    if (!p->digest)
        return (cd_replica_status){0};
    const cd_tuning shape = s->spec.foreign->shape(p->digest, &(uint64_t){0});
    return (cd_replica_status){.has_copy = true,
                               .strategy = s->spec.foreign->name,
                               .size_bits = shape.size_bits,
                               .full_digests = p->fetched};
}

const follower foreign_follower = {
    .create = create,
    .destroy = destroy,
    .prepare = prepare,
    .receive = receive,
    .finish = finish,
    .disconnect = disconnect,
    .want_full = want_full,
    .test = test,
    .describe = describe,
};
