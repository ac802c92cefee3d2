#include "plugin/squid/purge/purger.h"

#include <stdlib.h>
#include <sys/queue.h>

#include "digest/util/log.h"
#include "digest/util/moment.h"
#include "plugin/net/fetcher.h"
#include "plugin/squid/log/escape.h"
#include "plugin/squid/log/store_key.h"

enum {
    MAX_PENDING = 4096,
    MAX_REQUESTS = 8, /* at once, so that Squid and peerd each do more for one wake-up */
    RETRY_MS = 100,
    TIMEOUT_MS = 10000,
    MAX_REFUSALS = 10,    /* in a row, that are retried: the helper may lack a new secret */
    RELOAD_DELAY_MS = 20, /* so that the log's times show it to be later than the purge */
};

typedef enum step_kind {
    STEP_URL,    /* its response gives the Store-ID, so it comes first */
    STEP_EVICT,  /* a Store-ID, or a variant's key */
    STEP_PURGE,  /* for a Store-ID that Squid would alter if it were given as a URL */
    STEP_RELOAD, /* of one variant */
} step_kind;

typedef struct request request;

typedef struct step {
    STAILQ_ENTRY(step) link;
    step_kind kind;
    request *request; /* from when it is sent until its response has been taken */
    uint64_t number;  /* of the purge, or 0 if the host is not to be told */
    bool is_soft;
    bool is_moot;
    bool was_held;              /* of a STEP_URL: the store had the key of its URL */
    struct curl_slist *headers; /* that select a variant */
    char target[];
} step;

struct request {
    squid_purger *purger;
    CURL *transfer;
    struct curl_slist *headers;
    enum { REQUEST_FREE, REQUEST_RUNNING, REQUEST_ENDED } state;
    CURLcode result;
};

struct squid_purger {
    purger_source source;
    fetcher *fetcher;
    request requests[MAX_REQUESTS];
    uv_timer_t timer;
    STAILQ_HEAD(, step) steps;
    step *last_inserted;    /* of the purge whose steps are being inserted */
    squid_store *store;     /* while responses are being taken */
    cd_purge_result result; /* of the purge that the first step belongs to, so far */
    unsigned refusals;
    purger_status status;
    log_limit failure_log;
};

static step *new_step(step_kind kind, slice target, slice suffix)
{
    step *s = calloc(1, sizeof *s + target.len + suffix.len + 1);
    if (!s)
        return NULL;
    s->kind = kind;
    memcpy(s->target, target.at, target.len);
    memcpy(s->target + target.len, suffix.at, suffix.len);
    return s;
}

static void drop_first(squid_purger *p)
{
    step *first = STAILQ_FIRST(&p->steps);
    STAILQ_REMOVE_HEAD(&p->steps, link);
    p->status.pending--;
    curl_slist_free_all(first->headers);
    free(first);
}

static void fail_unless(squid_purger *p, bool is_done)
{
    if (!is_done)
        p->result.outcome = CD_PURGE_FAILED;
}

/* Adds a last step to the purge that is being carried out. */
static step *insert_step(squid_purger *p, step_kind kind, slice target, slice suffix)
{
    step *s = new_step(kind, target, suffix);
    fail_unless(p, s != NULL);
    if (!s)
        return NULL;
    STAILQ_INSERT_AFTER(&p->steps, p->last_inserted, s, link);
    s->number = p->last_inserted->number;
    s->is_soft = p->last_inserted->is_soft;
    p->last_inserted = s;
    p->status.pending++;
    return s;
}

static void add_header(struct curl_slist **headers, const char *line)
{
    struct curl_slist *longer = curl_slist_append(*headers, line);
    if (longer)
        *headers = longer;
}

static void add_credential(struct curl_slist **headers, const site *where)
{
    if (where->credential_count == 0)
        return;
    char line[sizeof "Peerd-Proof: " + sizeof where->credentials[0].token];
    snprintf(line, sizeof line, "Peerd-Proof: %s", where->credentials[0].token);
    add_header(headers, line);
}

static void insert_reload(squid_purger *p, slice url, slice variant)
{
    step *s = insert_step(p, STEP_RELOAD, url, slice_of(""));
    cd_buf lines = {0};
    squid_variant_write_headers(variant, &lines);
    for (size_t at = 0; s && !lines.failed && at < lines.len;) {
        const char *line = (const char *)lines.data + at;
        add_header(&s->headers, line);
        at += strlen(line) + 1;
    }
    cd_buf_free(&lines);
}

/* `name` is the Store-ID or the URL, or is empty if Squid would not take it as it stands. */
static void insert_variants(squid_purger *p, const cd_key *key, slice name, slice url,
                            bool was_held)
{
    squid_variants *variants = p->store->variants;
    variant_cursor cursor = squid_variants_take(variants, key);
    fail_unless(p, !cursor.lacks_some);
    cd_buf suffix = {0};
    uint64_t count = 0;
    for (slice variant; squid_variants_next(variants, &cursor, &variant); count++) {
        cd_buf_clear(&suffix);
        squid_variant_write_key(variant, &suffix);
        const slice text = {(const char *)suffix.data, suffix.len};
        if (name.len > 0 && text.len > 0 && !suffix.failed && !slice_has(text, " "))
            insert_step(p, STEP_EVICT, name, text);
        else
            insert_reload(p, url, variant);
    }
    cd_buf_free(&suffix);
    p->result.removed = count > 0 ? count : was_held;
}

/* NULL if the response lacks the header, so that Squid does not have our lines for purges. */
static const char *escaped_store_id(CURL *transfer)
{
    struct curl_header *header;
    if (curl_easy_header(transfer, SQUID_STORE_ID_HEADER, 0, CURLH_HEADER, -1, &header) != 0)
        return NULL;
    return header->value;
}

static void insert_rest(squid_purger *p, const step *first, slice store_id)
{
    const plugin_host *host = p->source.host;
    const slice url = slice_of(first->target);
    const cd_key url_key = cd_key_of_url(host->hasher, url.at, url.len);
    if (store_id.len == 0 || slice_is(store_id, "-")) {
        insert_variants(p, &url_key, url, url, first->was_held);
        return;
    }
    const cd_key key = squid_key_of_store_id(store_id);
    const bool was_held = first->was_held || squid_store_has(p->store, &key);
    if (!cd_key_equal(&key, &url_key)) /* peerd has barred only the URL's key */
        host->purge(host->node, &key, moment_now());
    if (squid_store_id_is_url(host->hasher, store_id)) {
        insert_step(p, STEP_EVICT, store_id, slice_of(""));
        insert_variants(p, &key, store_id, url, was_held);
    } else {
        insert_step(p, STEP_PURGE, url, slice_of(""));
        insert_variants(p, &key, slice_of(""), url, was_held);
    }
}

static void on_timer(uv_timer_t *timer);

static void retry(squid_purger *p, const char *reason)
{
    snprintf(p->status.error, sizeof p->status.error, "%s", reason);
    log_limited(&p->failure_log, LOG_LEVEL_WARNING,
                "cannot purge Squid: %s; trying again until it works", reason);
    uv_timer_start(&p->timer, on_timer, RETRY_MS, 0);
}

/* Squid cannot keep a copy as stale, so a soft purge removes it, and is not confirmed. */
static void finish_purge(squid_purger *p, uint64_t number, bool is_soft)
{
    cd_purge_result result = p->result;
    p->result = (cd_purge_result){CD_PURGE_DONE};
    p->status.incomplete += result.outcome == CD_PURGE_FAILED;
    if (is_soft && result.outcome == CD_PURGE_DONE)
        result.outcome = CD_PURGE_UNSUPPORTED;
    if (number > 0)
        p->source.host->purge_done(p->source.host->node, number, result);
}

/* False if the next step must wait. */
static bool finish_first(squid_purger *p)
{
    const step done = *STAILQ_FIRST(&p->steps);
    drop_first(p);
    *p->status.error = '\0';
    const step *next = STAILQ_FIRST(&p->steps);
    const bool begins_reloads = next && next->kind == STEP_RELOAD && done.kind != STEP_RELOAD;
    if (begins_reloads)
        uv_timer_start(&p->timer, on_timer, RELOAD_DELAY_MS, 0);
    if (!next || next->kind == STEP_URL)
        finish_purge(p, done.number, done.is_soft);
    return !begins_reloads;
}

/* Squid cannot have cached a URL that it refuses to parse. */
static bool is_unparsed(long status)
{
    return status == 400 || status == 414 || status == 431 || status == 501;
}

/* False if the next step must wait. */
static bool take_response(squid_purger *p, step *first)
{
    if (first->is_moot)
        return finish_first(p);
    request *r = first->request;
    r->state = REQUEST_FREE;
    first->request = NULL;
    long status = 0;
    curl_easy_getinfo(r->transfer, CURLINFO_RESPONSE_CODE, &status);
    const bool is_origin_silent =
        first->kind == STEP_RELOAD && r->result == CURLE_OPERATION_TIMEDOUT;
    if (status == 0 && !is_origin_silent) {
        retry(p, curl_easy_strerror(r->result));
        return false;
    }
    const char *store_id = status ? escaped_store_id(r->transfer) : NULL;
    if (first->kind == STEP_URL && !is_unparsed(status)) {
        if (!store_id) {
            retry(p, "it lacks the lines for purge-siblings; generate its configuration again");
            return false;
        }
        if (status != 504 && p->refusals < MAX_REFUSALS) {
            p->refusals++;
            retry(p, "it denies the eviction");
            return false;
        }
        p->status.is_denied = status != 504;
        if (!p->status.is_denied)
            p->refusals = 0;
        fail_unless(p, !p->status.is_denied);
        cd_buf room = {0};
        p->last_inserted = first;
        if (!p->status.is_denied)
            insert_rest(p, first, squid_decode(slice_of(store_id), &room));
        cd_buf_free(&room);
    } else if (first->kind == STEP_EVICT) {
        fail_unless(p, status == 504);
    } else if (first->kind == STEP_PURGE) {
        fail_unless(p, status == 200 || status == 404);
    } else if (first->kind == STEP_RELOAD) {
        p->status.reloads++;
        fail_unless(p, status > 0 && status < 400);
    }
    return finish_first(p);
}

static step *first_if_ended(const squid_purger *p)
{
    step *first = STAILQ_FIRST(&p->steps);
    if (first && first->is_moot)
        return first;
    return first && first->request && first->request->state == REQUEST_ENDED ? first : NULL;
}

/* In order, since the host's confirmation is cumulative. False if the next step must wait. */
static bool take_responses(squid_purger *p)
{
    if (first_if_ended(p))
        p->store = p->source.store(p->source.context);
    for (step *first = first_if_ended(p); first; first = first_if_ended(p))
        if (!take_response(p, first))
            return false;
    return true;
}

/* A timer that is running is for a retry or a reload, and is not to be cut short. */
static void continue_soon(squid_purger *p)
{
    if (!uv_is_active((uv_handle_t *)&p->timer))
        uv_timer_start(&p->timer, on_timer, 0, 0);
}

static void on_done(void *owner, CURLcode result)
{
    request *r = owner;
    fetcher_remove(r->purger->fetcher, r->transfer);
    r->state = REQUEST_ENDED;
    r->result = result;
    continue_soon(r->purger);
}

/* Any other response is read to its end, so that the connection can be used again. */
static size_t on_body(const char *data, size_t size, size_t count, void *context)
{
    (void)data;
    const step *s = context;
    return s->kind == STEP_RELOAD ? 0 : size * count;
}

/* A reload can reach the origin, so it is sent as any local client's is, under the site's rules. */
static bool send_step(request *r, step *s, const squid_address *squid)
{
    static const char *const methods[] = {[STEP_URL] = "PEERD-EVICT",
                                          [STEP_EVICT] = "PEERD-EVICT",
                                          [STEP_PURGE] = "PURGE",
                                          [STEP_RELOAD] = "GET"};
    const bool is_reload = s->kind == STEP_RELOAD;
    curl_slist_free_all(r->headers);
    r->headers = NULL;
    for (const struct curl_slist *line = s->headers; line; line = line->next)
        add_header(&r->headers, line->data);
    add_header(&r->headers,
               is_reload ? "Cache-Control: no-cache" : "Cache-Control: only-if-cached");
    add_header(&r->headers, "Host:"); /* a name alone removes what libcurl would add */
    add_header(&r->headers, "Accept:");
    if (!is_reload)
        add_credential(&r->headers, r->purger->source.host->site);
    char url[sizeof(endpoint_label) + sizeof "http:///"];
    snprintf(url, sizeof url, "http://%s/", endpoint_text(&squid->where).text);
    CURL *t = r->transfer;
    curl_easy_setopt(t, CURLOPT_URL, url);
    curl_easy_setopt(t, CURLOPT_INTERFACE,
                     is_reload ? "host!127.0.0.1" : "host!" SQUID_CONTROL_ADDRESS);
    /* libcurl 8 would reuse a connection that has the other source address. */
    curl_easy_setopt(t, CURLOPT_FRESH_CONNECT, (long)is_reload);
    curl_easy_setopt(t, CURLOPT_FORBID_REUSE, (long)is_reload);
    curl_easy_setopt(t, CURLOPT_CUSTOMREQUEST, methods[s->kind]);
    curl_easy_setopt(t, CURLOPT_REQUEST_TARGET, &s->target[0]);
    curl_easy_setopt(t, CURLOPT_HTTPHEADER, r->headers);
    curl_easy_setopt(t, CURLOPT_WRITEDATA, s);
    if (!fetcher_add(r->purger->fetcher, t))
        return false;
    r->state = REQUEST_RUNNING;
    s->request = r;
    return true;
}

/* The first step always finds one, since the step before it has just freed its own. */
static request *free_request(squid_purger *p)
{
    for (size_t i = 0; i < MAX_REQUESTS; i++)
        if (p->requests[i].state == REQUEST_FREE)
            return &p->requests[i];
    return NULL;
}

/* Sends the first step. While Squid answers, the purges that follow it are begun too. */
static void send_steps(squid_purger *p)
{
    const squid_address squid = p->source.address(p->source.context);
    step *s = STAILQ_FIRST(&p->steps);
    if (s && !squid.where.port) {
        retry(p, "its IPv4 port is not known; set squid-manager");
        return;
    }
    for (request *r = free_request(p); s && r; r = free_request(p)) {
        if (!s->request && !s->is_moot) {
            if (!send_step(r, s, &squid)) {
                retry(p, "out of memory");
                return;
            }
        }
        const step *previous = s;
        s = STAILQ_NEXT(s, link);
        if (*p->status.error || previous->kind != STEP_URL || (s && s->kind != STEP_URL))
            return;
    }
}

static void on_timer(uv_timer_t *timer)
{
    squid_purger *p = timer->data;
    if (take_responses(p))
        send_steps(p);
}

bool squid_purger_add(squid_purger *p, slice url, purge_ticket ticket)
{
    step *s = p->status.pending < MAX_PENDING ? new_step(STEP_URL, url, slice_of("")) : NULL;
    if (!s)
        return false;
    s->number = ticket.number;
    s->is_soft = ticket.is_soft && !ticket.is_moot;
    s->was_held = ticket.was_held;
    s->is_moot = ticket.is_moot;
    STAILQ_INSERT_TAIL(&p->steps, s, link);
    p->status.pending++;
    continue_soon(p);
    return true;
}

const purger_status *squid_purger_status(const squid_purger *p)
{
    return &p->status;
}

static void on_closed(uv_handle_t *timer)
{
    free(timer->data);
}

void squid_purger_free(squid_purger *p)
{
    if (!p)
        return;
    for (size_t i = 0; i < MAX_REQUESTS; i++) {
        if (p->requests[i].state == REQUEST_RUNNING)
            fetcher_remove(p->fetcher, p->requests[i].transfer);
        curl_easy_cleanup(p->requests[i].transfer);
        curl_slist_free_all(p->requests[i].headers);
    }
    fetcher_free(p->fetcher);
    while (!STAILQ_EMPTY(&p->steps))
        drop_first(p);
    uv_close((uv_handle_t *)&p->timer, on_closed);
}

static bool init_request(request *r, squid_purger *p)
{
    *r = (request){p, fetcher_new_transfer()};
    if (!r->transfer)
        return false;
    curl_easy_setopt(r->transfer, CURLOPT_PRIVATE, r);
    curl_easy_setopt(r->transfer, CURLOPT_TIMEOUT_MS, (long)TIMEOUT_MS);
    curl_easy_setopt(r->transfer, CURLOPT_WRITEFUNCTION, on_body);
    return true;
}

squid_purger *squid_purger_new(const purger_source *source)
{
    squid_purger *p = calloc(1, sizeof *p);
    if (!p)
        return NULL;
    p->source = *source;
    STAILQ_INIT(&p->steps);
    uv_timer_init(source->host->loop, &p->timer);
    p->timer.data = p;
    p->fetcher = fetcher_new(source->host->loop, on_done, NULL);
    bool ok = p->fetcher != NULL;
    for (size_t i = 0; ok && i < MAX_REQUESTS; i++)
        ok = init_request(&p->requests[i], p);
    if (!ok) {
        squid_purger_free(p);
        return NULL;
    }
    fetcher_keep_connections(p->fetcher, MAX_REQUESTS + 1); /* a reload has one of its own */
    return p;
}
