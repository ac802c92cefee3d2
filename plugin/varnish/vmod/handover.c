#include "plugin/varnish/vmod/handover.h"

#include <inttypes.h>
#include <semaphore.h>

#include "plugin/client/connection_thread.h"
#include "plugin/client/replies.h"
#include "plugin/varnish/vmod/compat_request.h"
#include "plugin/varnish/vmod/inventory.h"
#include "plugin/varnish/vmod/message.h"
#include "plugin/varnish/vmod/miss.h"
#include "plugin/varnish/vmod/peering.h"
#include "plugin/varnish/vmod/session.h"

enum { MAX_LIST_BYTES = 1 << 30, MAX_LINE_BYTES = 64 << 10 };

typedef struct take {
    struct pool_task task;
    sem_t done;
    peerd_answer source;
    bool may_evict;
    described_object object;
    const char *result;
} take;

/* Varnish's accessors want a worker, and only check that it is one. */
static struct worker no_worker = {.magic = WORKER_MAGIC};

static bool describe(const char *name, struct objcore *oc, descriptor *word)
{
    const hash_text hash = hash_to_text(head_of(oc)->digest);
    const char *fragment = strrchr(name, '#');
    bool fits =
        descriptor_add(word, slice_of(hash.text)) && descriptor_end_line(word) &&
        descriptor_add(word, (slice){name, fragment ? (size_t)(fragment - name) : strlen(name)});
    const uint8_t *vary =
        ObjHasAttr(&no_worker, oc, OA_VARY) ? ObjGetAttr(&no_worker, oc, OA_VARY, NULL) : NULL;
    for (varied_header header; fits && take_varied_header(&vary, &header);)
        if (header.value.at && !slice_is_anycase(header.name, "host"))
            fits = descriptor_end_line(word) && descriptor_add(word, header.name) &&
                   descriptor_add(word, slice_of(": ")) && descriptor_add(word, header.value);
    return fits;
}

static void list_object(void *connection, const char *name, struct objcore *oc)
{
    descriptor word;
    word.len = 0;
    char line[sizeof "18446744073709551615 " + sizeof word.text + sizeof(absolute_url)];
    if (!describe(name, oc, &word))
        return;
    snprintf(line, sizeof line, "%" PRIu64 " %s %s", oc->boc ? 0 : ObjGetLen(&no_worker, oc),
             word.text, name);
    connection_queue(connection, "object", slice_of(line));
}

/* As Varnish has a client's request once vcl_hash has run. False if the workspace has no room. */
static bool prepare_request(struct worker *wrk, struct req *req, const described_object *object)
{
    req->wrk = wrk;
    req->vsl->wid = VXID_Get(wrk, VSL_CLIENTMARKER);
    VSLb(req->vsl, SLT_Begin, "sess 0 handover"); /* as a req, it would be in the access log */
    req->t_first = req->t_prev = req->t_req = VTIM_real();
    req->d_ttl = req->d_grace = -1;
    req->req_body_status = BS_NONE;
    req->hash_ignore_busy = true;
    memcpy(req->digest, object->hash, sizeof req->digest);
    HTTP_Setup(req->http, req->ws, req->vsl, SLT_ReqMethod);
    http_SetH(req->http, HTTP_HDR_METHOD, "GET");
    http_SetH(req->http, HTTP_HDR_URL, object->path);
    http_SetH(req->http, HTTP_HDR_PROTO, "HTTP/1.1");
    http_PrintfHeader(req->http, "Host: %.*s", (int)object->host.len, object->host.at);
    for (size_t i = 0; i < object->header_count; i++)
        http_SetHeader(req->http, object->headers[i]);
    return !WS_Overflowed(req->ws);
}

static bool ended_for(const miss *m, counter reason)
{
    return m->outcome.reason && strcmp(m->outcome.reason, reason_word(reason)) == 0;
}

/* The request has no backend, and peerd.ask_sibling() abandons the fetch if the sibling fails. */
static const char *fetch_copy(struct worker *wrk, struct req *req, const take *t)
{
    struct objcore *found;
    struct objcore *busy;
    VRY_Prep(req);
    HSH_Lookup(req, &found, &busy);
    VRY_Finish(req, DISCARD);
    if (!busy) { /* a fresh object, or a hit-for-pass */
        if (found)
            release_object(wrk, &found);
        return "held";
    }
    miss m = {0};
    miss_open(&m, busy, (miss_terms){.handover = &t->source, .needs_room = !t->may_evict});
    VBF_Fetch(wrk, req, busy, found && !(found->flags & OC_F_HFM) ? found : NULL, VBF_NORMAL);
    miss_close(&m);
    const bool is_stored = !(busy->flags & OC_F_FAILED);
    const bool has_other = found != NULL;
    if (found)
        release_object(wrk, &found);
    release_object(wrk, &busy);
    if (is_stored)
        return "stored";
    if (ended_for(&m, COUNT_NO_ROOM))
        return "full";
    if (has_other)
        return "held";
    return ended_for(&m, COUNT_NOT_HELD) ? "gone" : "failed";
}

static void run_take(struct worker *wrk, void *self)
{
    take *t = self;
    const socket_address here = ip_to_socket(&in6addr_loopback, 0);
    struct sess *sp = session_new(wrk, -1, &here, &here);
    if (sp) {
        struct req *req = new_request(sp);
        if (peering_of_active_vcl(&req->vcl) && prepare_request(wrk, req, &t->object))
            t->result = fetch_copy(wrk, req, t);
        if (req->vcl)
            VCL_Rel(&req->vcl);
        Req_Release(req);
        SES_Rel(sp);
    }
    sem_post(&t->done);
}

static const char *take_object(const take_order *order)
{
    static take t; /* one at a time */
    if (!descriptor_parse(order->descriptor, &t.object))
        return "failed";
    t.source = (peerd_answer){
        .verdict = PEERD_STALE, .keep = PEERD_KEEP_YES, .count = 1, .offers = {order->offer}};
    snprintf(t.source.fetch, sizeof t.source.fetch, "%.*s", SLICE_ARG(order->fetch));
    t.may_evict = order->may_evict;
    t.result = "failed";
    t.task = (struct pool_task){.func = run_take, .priv = &t};
    sem_init(&t.done, 0, 0);
    if (Pool_Task_Any(&t.task, TASK_QUEUE_REQ) == 0)
        while (sem_wait(&t.done) != 0)
            continue;
    sem_destroy(&t.done);
    return t.result;
}

/* A released peerd refuses the greeting, and then says nothing more. */
static bool take_reply(peerd_connection *c, const peerd_reply *reply)
{
    if (reply->kind != REPLY_NOTICE)
        return true;
    if (slice_is(slice_trim(reply->text), "list")) {
        inventory_list(list_object, c);
        return connection_queue(c, "objects-end", slice_of(""));
    }
    take_order order;
    if (!reply_parse_take(reply->text, &order))
        return true;
    char answer[64];
    snprintf(answer, sizeof answer, "%" PRIu64 " %s", order.number, take_object(&order));
    return connection_queue(c, "taken", slice_of(answer)) && connection_send(c) != IO_FAILED;
}

static int stay_connected(peerd_connection *c)
{
    connection_open(c);
    return -1;
}

static connection_thread thread = {.name = "peerd-handover",
                                   .proxy = PEERD_VARNISH,
                                   .features = VMOD_FEATURES | PEERD_HANDOVER,
                                   .max_queue_bytes = MAX_LIST_BYTES,
                                   .max_reply_bytes = MAX_LINE_BYTES,
                                   .prepare = stay_connected,
                                   .take_reply = take_reply};

bool handover_start(const char *socket_path)
{
    if (connection_thread_uses(&thread, socket_path))
        return true;
    handover_stop();
    return connection_thread_start(&thread, socket_path);
}

void handover_stop(void)
{
    connection_thread_stop(&thread);
}
