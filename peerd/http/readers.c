#include "peerd/http/readers.h"

#include <math.h>
#include <stdlib.h>
#include <strings.h>
#include <sys/queue.h>

#include "digest/core/assert.h"
#include "peerd/mesh/tag.h"

#define MEDIA_TYPE "application/x-cabdigest"
#define DELTA_CODING "cabdigest"

enum { BLOCK_BYTES = 1 << 16, MINUTE_MS = 60000 };

typedef struct reader {
    readers *all;
    struct MHD_Connection *connection;
    cd_cursor cursor;
    uint64_t len; /* of the response, or MHD_SIZE_UNKNOWN for a stream */
    uint64_t generation;
    cd_buf opening; /* sent before the journal */
    LIST_ENTRY(reader) link;
    bool asleep;
} reader;

struct readers {
    node *node;
    http_counters *counters;
    LIST_HEAD(, reader) asleep;
    uint64_t generation; /* responses of an earlier one are ended */
    double joins_used;   /* a leaky bucket, against full-digests */
    uint64_t joins_counted_ms;
    log_limit refusal_log;
    log_limit lost_log;
};

readers *readers_new(node *n, http_counters *counters)
{
    readers *all = calloc(1, sizeof *all);
    if (all)
        *all = (readers){n, counters};
    return all;
}

bool readers_wake(readers *all)
{
    const bool any = !LIST_EMPTY(&all->asleep);
    for (reader *r = LIST_FIRST(&all->asleep); r; r = LIST_NEXT(r, link)) {
        r->asleep = false;
        MHD_resume_connection(r->connection);
    }
    LIST_INIT(&all->asleep);
    return any;
}

void readers_end_all(readers *all)
{
    all->generation++;
}

static ssize_t on_read(void *context, uint64_t position, char *to, size_t room)
{
    reader *r = context;
    node *n = r->all->node;
    if (r->generation != r->all->generation)
        return MHD_CONTENT_READER_END_WITH_ERROR;
    if (room > r->len - position)
        room = (size_t)(r->len - position);
    if (r->opening.len > 0) {
        const size_t count = r->opening.len < room ? r->opening.len : room;
        memcpy(to, r->opening.data, count);
        cd_buf_consume(&r->opening, count);
        return (ssize_t)count;
    }
    if (cd_journal_lost(n->journal, &r->cursor)) {
        r->all->counters->readers_lost++;
        log_limited(&r->all->lost_log, LOG_LEVEL_WARNING,
                    "dropped a reader that fell too far behind; it can rejoin with a full digest");
        return MHD_CONTENT_READER_END_WITH_ERROR;
    }
    const size_t count = cd_journal_read(n->journal, &r->cursor, (uint8_t *)to, room);
    if (count == 0 && !r->asleep) {
        r->asleep = true;
        LIST_INSERT_HEAD(&r->all->asleep, r, link);
        MHD_suspend_connection(r->connection);
    }
    return (ssize_t)count;
}

static void on_done(void *context)
{
    reader *r = context;
    CD_ASSERT(r->len != MHD_SIZE_UNKNOWN || r->all->counters->readers > 0);
    if (r->asleep)
        LIST_REMOVE(r, link);
    r->all->counters->readers -= r->len == MHD_SIZE_UNKNOWN;
    cd_buf_free(&r->opening);
    free(r);
}

static struct MHD_Response *respond_from(const http_request *request, cd_cursor cursor,
                                         uint64_t len, bool open_with_heartbeat)
{
    reader *r = calloc(1, sizeof *r);
    if (!r)
        return NULL;
    *r = (reader){request->readers, request->connection, cursor, len, request->readers->generation};
    request->counters->readers += len == MHD_SIZE_UNKNOWN;
    if (open_with_heartbeat)
        cd_publisher_heartbeat(request->services.node->publisher, &r->opening);
    struct MHD_Response *response =
        MHD_create_response_from_callback(len, BLOCK_BYTES, on_read, r, on_done);
    if (!response)
        on_done(r);
    return response;
}

static enum MHD_Result send_tagged(const http_request *request, unsigned status,
                                   struct MHD_Response *response)
{
    const cd_stamp stamp = cd_publisher_describe(request->services.node->publisher).stamp;
    char etag[sizeof(tag) + 2];
    snprintf(etag, sizeof etag, "\"%s\"", tag_of(&stamp).text);
    if (response)
        MHD_add_response_header(response, MHD_HTTP_HEADER_ETAG, etag);
    if (response && status == MHD_HTTP_IM_USED)
        MHD_add_response_header(response, MHD_HTTP_HEADER_IM, DELTA_CODING);
    return http_send(request, status, MEDIA_TYPE, response);
}

/* While no stream has a reader there is no link to charge, so the budget does not apply. */
static void refresh_if_unread(const http_request *request)
{
    if (request->counters->readers == 0)
        node_refresh(request->services.node);
}

static bool may_join(readers *all)
{
    node *n = all->node;
    const double limit = (double)n->config->live.full_digests_per_minute;
    const double elapsed_ms = (double)(uv_now(n->loop) - all->joins_counted_ms);
    all->joins_used = fmax(all->joins_used - limit * elapsed_ms / MINUTE_MS, 0);
    all->joins_counted_ms = uv_now(n->loop);
    if (all->joins_used + 1 > limit)
        return false;
    all->joins_used++;
    return true;
}

static bool find_full(node *n, bool exact, cd_cursor *cursor, size_t *len)
{
    if (cd_journal_join(n->journal, exact, cursor, len))
        return true;
    cd_buf bytes = {0};
    const uint64_t version = cd_publisher_describe(n->publisher).stamp.version;
    if (cd_publisher_snapshot(n->publisher, &bytes))
        cd_journal_append_snapshot(
            n->journal, &(cd_message){CD_MESSAGE_FULL, bytes.data, bytes.len, version, &bytes});
    cd_buf_free(&bytes);
    return cd_journal_join(n->journal, exact, cursor, len);
}

/* Close-delimited: messages carry their own lengths, and chunks would add 5 bytes to each. */
static enum MHD_Result send_stream(const http_request *request, cd_cursor cursor, bool up_to_date)
{
    struct MHD_Response *response = respond_from(request, cursor, MHD_SIZE_UNKNOWN, up_to_date);
    if (response)
        MHD_set_response_options(response, MHD_RF_HTTP_1_0_COMPATIBLE_STRICT, MHD_RO_END);
    return http_send(request, MHD_HTTP_OK, MEDIA_TYPE, response);
}

bool readers_admit_full(const http_request *request, enum MHD_Result *result)
{
    if (may_join(request->readers))
        return true;
    request->counters->joins_refused++;
    log_limited(&request->readers->refusal_log, LOG_LEVEL_WARNING,
                "refused a full digest: readers ask for more than full-digests allows");
    *result =
        http_send_text(request, MHD_HTTP_TOO_MANY_REQUESTS,
                       "past the limit of %u full digests a minute; try again shortly",
                       (unsigned)request->services.node->config->live.full_digests_per_minute);
    return false;
}

static enum MHD_Result send_full(const http_request *request, bool then_stream)
{
    node *n = request->services.node;
    enum MHD_Result refused;
    if (!readers_admit_full(request, &refused))
        return refused;
    cd_cursor cursor;
    size_t len;
    refresh_if_unread(request);
    if (!find_full(n, !then_stream, &cursor, &len))
        return http_send_text(request, MHD_HTTP_SERVICE_UNAVAILABLE, "out of memory");
    request->counters->joins++;
    request->counters->join_bytes += then_stream ? cd_journal_backlog(n->journal, &cursor) : len;
    if (then_stream)
        return send_stream(request, cursor, false);
    return send_tagged(request, MHD_HTTP_OK, respond_from(request, cursor, len, false));
}

/* Where a reader that holds `since` can go on from, and whether it has the latest already. */
static bool resume(const node *n, const char *since, cd_cursor *cursor, bool *up_to_date)
{
    const cd_stamp latest = cd_publisher_describe(n->publisher).stamp;
    cd_stamp held;
    if (!since || !tag_parse(slice_of(since), &held) || held.epoch != latest.epoch)
        return false;
    *up_to_date = held.version == latest.version;
    return cd_journal_resume(n->journal, held.version, cursor);
}

static enum MHD_Result serve_poll(const http_request *request, const char *since,
                                  bool takes_patches, unsigned patch_status)
{
    node *n = request->services.node;
    cd_cursor cursor;
    bool up_to_date;
    if (!resume(n, since, &cursor, &up_to_date) || !(up_to_date || takes_patches))
        return send_full(request, false);
    if (up_to_date)
        return send_tagged(request, MHD_HTTP_NOT_MODIFIED,
                           MHD_create_response_from_buffer(0, NULL, MHD_RESPMEM_PERSISTENT));
    const size_t len = cd_journal_backlog(n->journal, &cursor);
    return send_tagged(request, patch_status, respond_from(request, cursor, len, false));
}

/* What the If-None-Match headers of a request say of this run's digest. */
typedef struct held_versions {
    cd_stamp latest;
    cd_stamp newest; /* of those listed */
    bool any;
} held_versions;

/* The comparison is weak, and "*" matches whatever is current (RFC 9110, 13.1.2). */
static enum MHD_Result take_tags(void *context, enum MHD_ValueKind kind, const char *name,
                                 const char *value)
{
    (void)kind;
    held_versions *held = context;
    if (!value || strcasecmp(name, MHD_HTTP_HEADER_IF_NONE_MATCH) != 0)
        return MHD_YES;
    for (slice rest = slice_of(value); rest.len > 0;) {
        const slice item = slice_trim(slice_until(&rest, ','));
        cd_stamp stamp = held->latest;
        if (!slice_is(item, "*") && !tag_parse(item, &stamp))
            continue;
        if (stamp.epoch != held->latest.epoch || stamp.version > held->latest.version)
            continue;
        if (!held->any || stamp.version > held->newest.version)
            held->newest = stamp;
        held->any = true;
    }
    return MHD_YES;
}

enum MHD_Result readers_serve_digest(const http_request *request)
{
    const char *codings = http_header(request, MHD_HTTP_HEADER_A_IM);
    refresh_if_unread(request);
    held_versions held = {cd_publisher_describe(request->services.node->publisher).stamp};
    MHD_get_connection_values(request->connection, MHD_HEADER_KIND, take_tags, &held);
    const tag since = tag_of(&held.newest);
    return serve_poll(request, held.any ? since.text : NULL,
                      codings && strstr(codings, DELTA_CODING), MHD_HTTP_IM_USED);
}

enum MHD_Result readers_serve_patch(const http_request *request)
{
    const char *since = http_argument(request, "since");
    if (!since || !tag_parse(slice_of(since), &(cd_stamp){0}))
        return http_send_text(request, MHD_HTTP_BAD_REQUEST,
                              "give since=TAG, where TAG is the ETag of what you hold");
    refresh_if_unread(request);
    return serve_poll(request, since, true, MHD_HTTP_OK);
}

enum MHD_Result readers_serve_stream(const http_request *request)
{
    cd_cursor cursor;
    bool up_to_date;
    if (resume(request->services.node, http_argument(request, "since"), &cursor, &up_to_date))
        return send_stream(request, cursor, up_to_date);
    return send_full(request, true);
}
