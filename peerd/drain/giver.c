/*
 * A drain goes in passes, since the proxy goes on storing objects. Each pass lists the objects that
 * no earlier one did. First go those that no staying sibling's digest has, the most used first.
 * A digest may be wrong, so the rest are then offered to the sibling that seems to hold them.
 */
#include <math.h>
#include <stdlib.h>
#include <sys/param.h>

#include "peerd/drain/private.h"
#include "peerd/drain/recipients.h"

enum {
    MAX_PASSES = 3,
    MAX_LIST_BYTES = 64 << 20, /* a longer list takes further passes */
    SLOTS = 32,
    MAX_FAILURES = 3,
    ASSUMED_BYTES = 32 << 10, /* of an object whose size is unknown */
    CONNECT_MS = 3000, /* for a channel that only the drain has opened, or a proxy that reloads */
};

typedef struct listed_object {
    cd_key key;
    uint64_t holder; /* the session of the recipient whose digest has it, or 0 */
    uint64_t bytes;
    uint32_t uses;
    uint32_t text_at; /* its descriptor, then its URL */
    uint32_t descriptor_len;
    uint32_t url_len;
} listed_object;

/* An object on its way. */
typedef struct slot {
    const listed_object *object; /* NULL if the slot is free */
    uint64_t holder;             /* 0 once it has been asked */
    uint64_t failed[MAX_FAILURES];
    size_t failures;
    uint64_t number; /* of the unanswered take, or 0 */
    uint64_t sent_to;
} slot;

typedef enum stage { CONNECTING, LISTING, HANDING_OVER, AWAITING_FETCHES, DONE, TIMED_OUT } stage;

struct giver {
    drain_service *service;
    stage stage;
    uint64_t began_ms;
    uint64_t deadline_ms;
    uint64_t connect_by_ms;
    unsigned passes; /* that were complete */
    const handover_link *lister;
    bool has_listed_all;
    bool is_cut_short; /* this pass's list is */

    recipients recipients;
    cd_keyset *seen; /* in earlier passes */
    cd_buf objects;
    cd_buf texts;
    size_t next;
    slot slots[SLOTS];
    double credit_bytes;
    uint64_t credited_ms;

    uint64_t listed;
    uint64_t results[TAKE_RESULTS];
    uint64_t stored_bytes;
};

static uint64_t now_ms(const giver *g)
{
    return uv_now(g->service->node->loop);
}

static size_t object_count(const giver *g)
{
    return g->objects.len / sizeof(listed_object);
}

static listed_object *object_at(const giver *g, size_t i)
{
    return (listed_object *)(void *)g->objects.data + i;
}

giver *giver_new(drain_service *d, uint64_t timeout_ms)
{
    giver *g = calloc(1, sizeof *g);
    if (!g)
        return NULL;
    g->service = d;
    g->began_ms = g->credited_ms = now_ms(g);
    g->deadline_ms = g->began_ms + timeout_ms;
    g->connect_by_ms = g->began_ms + MIN(CONNECT_MS, timeout_ms / 2);
    g->seen = cd_keyset_new(uv_hrtime());
    giver_note_members(g);
    if (g->seen)
        return g;
    free(g);
    return NULL;
}

static void free_list(giver *g)
{
    cd_buf_free(&g->objects);
    cd_buf_free(&g->texts);
    memset(g->slots, 0, sizeof g->slots);
    g->next = 0;
}

void giver_free(giver *g)
{
    if (!g)
        return;
    free_list(g);
    cd_keyset_free(g->seen);
    free(g);
}

void giver_note_members(giver *g)
{
    recipients_update(&g->recipients, g->service->node->mesh);
}

/* Listing. */

/* A variant has a key of its own, but its requests may be counted under its URL's. */
static unsigned uses_of_object(const node *n, const proxy_object *object)
{
    const cd_key url_key = cd_key_of_url(n->hasher, object->url.at, object->url.len);
    return MAX(uses_of(n->uses, &object->key), object->url.len ? uses_of(n->uses, &url_key) : 0);
}

void giver_list_object(giver *g, const handover_link *from, const proxy_object *object)
{
    if (g->stage != LISTING || from != g->lister || cd_keyset_find(g->seen, &object->key))
        return;
    g->is_cut_short |= g->objects.len + g->texts.len > MAX_LIST_BYTES;
    if (g->is_cut_short)
        return;
    const listed_object entry = {object->key,
                                 recipients_find_holder(&g->recipients, &object->key),
                                 object->bytes,
                                 uses_of_object(g->service->node, object),
                                 (uint32_t)g->texts.len,
                                 (uint32_t)object->descriptor.len,
                                 (uint32_t)object->url.len};
    cd_buf_put(&g->texts, object->descriptor.at, object->descriptor.len);
    cd_buf_put(&g->texts, object->url.at, object->url.len);
    if (!g->texts.failed)
        cd_buf_put(&g->objects, &entry, sizeof entry);
    g->is_cut_short = g->texts.failed || g->objects.failed;
    g->listed += !g->is_cut_short;
}

/* The variants under one key end up together. */
static int compare_objects(const void *left, const void *right)
{
    const listed_object *a = left;
    const listed_object *b = right;
    if ((a->holder == 0) != (b->holder == 0))
        return a->holder == 0 ? -1 : 1;
    if (a->uses != b->uses)
        return a->uses > b->uses ? -1 : 1;
    return memcmp(&a->key, &b->key, sizeof a->key);
}

void giver_end_list(giver *g, const handover_link *from, bool is_whole)
{
    if (g->stage != LISTING || from != g->lister)
        return;
    g->stage = HANDING_OVER;
    g->is_cut_short |= !is_whole;
    g->has_listed_all |= !g->is_cut_short;
    if (object_count(g) > 0)
        qsort(g->objects.data, object_count(g), sizeof(listed_object), compare_objects);
}

static bool has_all_members(const giver *g)
{
    const sibling *s;
    for (size_t i = 0; (s = mesh_sibling_at(g->service->node->mesh, i)); i++)
        if (sibling_is_live(s) && !s->spec.foreign &&
            !channel_member_for(g->service->channel, &s->spec))
            return false;
    return true;
}

static bool can_begin_pass(const giver *g)
{
    const bool has_module = mesh_own_profile(g->service->node->mesh)->features & PEERD_HANDOVER;
    return now_ms(g) >= g->connect_by_ms || (!(has_module && LIST_EMPTY(&g->service->links)) &&
                                             (g->passes > 0 || has_all_members(g)));
}

static void list_for_plugin(void *context, const cd_key *key, slice url, slice descriptor,
                            uint64_t bytes)
{
    giver *g = context;
    if (is_descriptor(descriptor) && url.len <= PEERD_MAX_URL_BYTES)
        giver_list_object(g, g->lister, &(proxy_object){*key, url, descriptor, bytes});
}

static void begin_pass(giver *g)
{
    g->is_cut_short = false;
    g->lister = LIST_FIRST(&g->service->links);
    g->stage = g->lister ? LISTING : HANDING_OVER;
    if (g->lister && feeds_list_objects(g->service->feeds, list_for_plugin, g))
        giver_end_list(g, g->lister, true);
    else if (g->lister)
        g->lister->send(g->lister->context, slice_of("@list\n"));
}

/* The fetches that were under way end after the first pass, so that the second has their objects.
 */
static void end_pass(giver *g)
{
    const bool was_empty = object_count(g) == 0;
    free_list(g);
    g->passes += !g->is_cut_short;
    g->connect_by_ms = now_ms(g) + CONNECT_MS;
    if (g->is_cut_short)
        g->stage = CONNECTING;
    else if (g->passes == 1)
        g->stage = AWAITING_FETCHES;
    else
        g->stage = was_empty || g->passes == MAX_PASSES ? DONE : CONNECTING;
}

/* Handing over. */

static uint64_t cost_bytes(const listed_object *object)
{
    return object->bytes > 0 ? object->bytes : ASSUMED_BYTES;
}

static void settle(giver *g, slot *s, take_result result)
{
    g->results[result]++;
    g->stored_bytes += result == TAKE_STORED ? s->object->bytes : 0;
    s->object = NULL;
}

static void end_take(giver *g, slot *s, take_result result)
{
    const uint64_t bytes = cost_bytes(s->object);
    recipient *r = recipient_in_session(&g->recipients, s->sent_to);
    if (r) {
        r->takes--;
        r->take_bytes -= bytes;
        r->refused_bytes = MIN(r->refused_bytes, result == TAKE_FULL ? bytes : UINT64_MAX);
    }
    s->number = 0;
    if (result == TAKE_HELD || result == TAKE_GONE)
        g->credit_bytes += (double)bytes; /* no byte of it was sent */
    if (result == TAKE_FAILED)
        s->failed[s->failures++] = s->sent_to;
    if (result != TAKE_FULL && (result != TAKE_FAILED || s->failures == MAX_FAILURES))
        settle(g, s, result);
}

static bool has_variants(const giver *g, const listed_object *object)
{
    return (object > object_at(g, 0) && cd_key_equal(&object[-1].key, &object->key)) ||
           (object + 1 < object_at(g, object_count(g)) &&
            cd_key_equal(&object[1].key, &object->key));
}

static void send_take(giver *g, slot *s, recipient *to)
{
    const listed_object *object = s->object;
    const char *text = (const char *)g->texts.data + object->text_at;
    s->number = ++g->service->last_take;
    s->sent_to = to->session;
    s->holder = 0;
    if (to->takes++ == 0)
        to->heard_ms = now_ms(g);
    to->take_bytes += cost_bytes(object);
    g->credit_bytes -= (double)cost_bytes(object);
    const take_request request = {s->number,
                                  object->key,
                                  has_variants(g, object),
                                  object->uses,
                                  {text, object->descriptor_len},
                                  {text + object->descriptor_len, object->url_len}};
    cd_buf body = {0};
    take_encode(&request, &body);
    if (body.failed || !channel_send(g->service->channel, to->id, DRAIN_TAKE, body.data, body.len))
        end_take(g, s, TAKE_FAILED);
    cd_buf_free(&body);
}

static take_result reason_for_no_recipient(const giver *g, const slot *s)
{
    take_result reason = s->failures > 0 ? TAKE_FAILED : TAKE_NOBODY;
    for (const recipient *r = g->recipients.at; r < g->recipients.at + g->recipients.count; r++)
        if (r->can_take && reason != TAKE_FAILED)
            reason = r->is_silent ? TAKE_FAILED : TAKE_FULL;
    return reason;
}

static void advance(giver *g, slot *s)
{
    if (s->number != 0) {
        const recipient *at = recipient_in_session(&g->recipients, s->sent_to);
        if (!at || at->is_silent)
            end_take(g, s, TAKE_FAILED);
        if (s->number != 0 || !s->object)
            return;
    }
    recipient *to = recipient_in_session(&g->recipients, s->holder);
    if (!to || to->is_silent)
        to = recipients_choose(&g->recipients, &s->object->key, cost_bytes(s->object), s->failed,
                               s->failures);
    if (!to)
        settle(g, s, reason_for_no_recipient(g, s));
    else if (g->credit_bytes > 0 && to->takes < TAKES_PER_SIBLING)
        send_take(g, s, to);
}

/* The slot with the first object, of those after `last` in the list. */
static slot *slot_after(giver *g, const listed_object *last)
{
    slot *first = NULL;
    for (slot *s = g->slots; s < g->slots + SLOTS; s++)
        if (s->object && (!last || s->object > last) && (!first || s->object < first->object))
            first = s;
    return first;
}

static bool fill_slots(giver *g)
{
    const size_t before = g->next;
    for (slot *s = g->slots; s < g->slots + SLOTS && g->next < object_count(g); s++) {
        if (s->object)
            continue;
        const listed_object *object = object_at(g, g->next++);
        *s = (slot){object, object->holder};
        cd_keyset_put(g->seen, &object->key, CD_NEVER, &(bool){false});
    }
    return g->next > before;
}

static void hand_over(giver *g)
{
    enum { ROUNDS_AT_ONCE = 256 }; /* of objects that nobody can take, which need no reply */
    const double bytes_per_s = (double)g->service->node->config->live.drain_bytes_per_s;
    const double accrued_bytes = bytes_per_s * (double)(now_ms(g) - g->credited_ms) / 1000;
    g->credit_bytes = fmin(g->credit_bytes + accrued_bytes, bytes_per_s / 10);
    g->credited_ms = now_ms(g);
    recipients_find_silent(&g->recipients, now_ms(g));
    unsigned rounds = 0;
    do {
        const listed_object *last = NULL;
        for (slot *s; (s = slot_after(g, last));) {
            last = s->object;
            advance(g, s);
        }
    } while (++rounds < ROUNDS_AT_ONCE && fill_slots(g));
    if (g->next == object_count(g) && !slot_after(g, NULL))
        end_pass(g);
}

void giver_receive(giver *g, const channel_member *from, const take_reply *reply)
{
    recipient *r = recipient_in_session(&g->recipients, from->session);
    if (!r)
        return;
    r->heard_ms = now_ms(g);
    r->is_silent = false;
    r->objects = reply->objects;
    for (slot *s = g->slots; s < g->slots + SLOTS; s++)
        if (s->number != 0 && s->number == reply->number && s->sent_to == r->session)
            end_take(g, s, reply->result);
    giver_work(g);
}

static size_t unfinished_fetches(const giver *g)
{
    const cd_leases *leases = g->service->node->leases;
    return leases ? cd_leases_unfinished_fetches(leases, g->began_ms) : 0;
}

void giver_work(giver *g)
{
    if (g->stage == AWAITING_FETCHES && unfinished_fetches(g) == 0)
        g->stage = CONNECTING;
    if (g->stage == CONNECTING && can_begin_pass(g))
        begin_pass(g);
    if (g->stage == HANDING_OVER)
        hand_over(g);
    if (g->stage < DONE && now_ms(g) >= g->deadline_ms) {
        g->stage = TIMED_OUT;
        free_list(g);
    }
}

json_t *giver_progress(const giver *g)
{
    static const char *const stages[] = {"connecting",       "listing", "handing-over",
                                         "awaiting-fetches", "done",    "timed-out"};
    json_t *progress =
        json_pack("{ss sb sI sI sI}", "state", stages[g->stage], "listed", g->has_listed_all,
                  "objects", (json_int_t)g->listed, "stored_bytes", (json_int_t)g->stored_bytes,
                  "unfinished_fetches", (json_int_t)unfinished_fetches(g));
    uint64_t pending = g->listed;
    for (take_result r = 0; r < TAKE_RESULTS; r++) {
        json_object_set_new(progress, take_result_name(r), json_integer((json_int_t)g->results[r]));
        pending -= g->results[r];
    }
    json_object_set_new(progress, "pending", json_integer((json_int_t)pending));
    return progress;
}
