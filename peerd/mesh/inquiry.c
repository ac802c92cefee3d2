#include "peerd/mesh/inquiry.h"

#include "peerd/mesh/summary.h"

enum { TIMEOUT_MS = 4000, MAX_STATUS_BYTES = 512 << 10, HTTP_OK = 200 };

static bool prepare(void *owner)
{
    const inquiry *q = owner;
    char url[MAX_URL_LEN + sizeof "/v1/status?faults=1"];
    snprintf(url, sizeof url, "%s/v1/status?faults=1", q->transfer.spec->url);
    curl_easy_setopt(q->transfer.curl, CURLOPT_TIMEOUT_MS, (long)TIMEOUT_MS);
    curl_easy_setopt(q->transfer.curl, CURLOPT_FORBID_REUSE, 1L);
    return curl_easy_setopt(q->transfer.curl, CURLOPT_URL, url) == CURLE_OK;
}

static bool receive(void *owner, slice bytes)
{
    inquiry *q = owner;
    if (q->body.len + bytes.len > MAX_STATUS_BYTES)
        return CD_FAIL(&q->transfer.fault, CD_TOO_LARGE, "its status is larger than %d KiB",
                       MAX_STATUS_BYTES >> 10);
    cd_buf_put(&q->body, bytes.at, bytes.len);
    if (q->body.failed)
        return CD_FAIL_MEMORY(&q->transfer.fault);
    return true;
}

static bool finish(void *owner, long status, uint64_t *pause_ms)
{
    inquiry *q = owner;
    *pause_ms = 0;
    if (status != HTTP_OK)
        return transfer_refused(&q->transfer);
    json_t *answer = json_loadb((const char *)q->body.data, q->body.len, 0, NULL);
    q->summary = summary_of(answer);
    json_decref(answer);
    if (!q->summary)
        return CD_FAIL(&q->transfer.fault, CD_INVALID, "its answer is not a peerd's status");
    return true;
}

/* However the request ended, it is not repeated. */
static void disconnected(void *owner)
{
    inquiry *q = owner;
    cd_buf_free(&q->body);
    q->pending = false;
}

static const transfer_handler handler = {prepare, receive, finish, disconnected};

void inquiry_init(inquiry *q, const mesh_context *context, const sibling_spec *spec)
{
    *q = (inquiry){0};
    transfer_init(&q->transfer, context, spec, &handler, q);
}

void inquiry_free(inquiry *q)
{
    transfer_reset(&q->transfer);
    json_decref(q->summary);
    q->summary = NULL;
}

void inquiry_begin(inquiry *q)
{
    inquiry_free(q);
    q->pending = true;
}

bool inquiry_tick(inquiry *q)
{
    if (!q->pending)
        return false;
    const bool starts = !q->transfer.curl;
    transfer_tick(&q->transfer);
    return starts;
}

bool inquiry_has_result(const inquiry *q)
{
    return !q->pending && (q->summary || q->transfer.fault.code != CD_OK);
}
