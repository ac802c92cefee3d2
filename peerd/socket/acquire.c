#include "peerd/socket/acquire.h"

#include <inttypes.h>
#include <stdlib.h>

#include "digest/purge/lines.h"
#include "peerd/node/events.h"
#include "plugin/client/replies.h"

/* An `acquire` that has not been answered. */
typedef struct acquisition {
    miss miss; /* first, so that the callback can find the rest */
    session *session;
    uint64_t id;
    LIST_ENTRY(acquisition) link;
    char url[];
} acquisition;

static recent_grant *grant_slot(session *s, uint64_t id)
{
    return &s->grants[id % COUNT_OF(s->grants)];
}

static const char *keep_word(peerd_keep keep)
{
    static const char *const words[] = {[PEERD_KEEP_DEFAULT] = "default",
                                        [PEERD_KEEP_YES] = "keep",
                                        [PEERD_KEEP_NO] = "nokeep",
                                        [PEERD_KEEP_SPARE] = "spare"};
    return words[keep];
}

static void release(acquisition *a)
{
    LIST_REMOVE(a, link);
    free(a);
}

static void put_offers(session *s, const cd_key *key, const miss_source *source)
{
    for (size_t i = 0; i < source->count && i < CD_LEASE_MAX_CANDIDATES; i++) {
        const peerd_offer offer = mesh_offer(s->services.node->mesh, source->siblings[i], key);
        cd_buf_puts(&s->notices, i == 0 ? " " : ",");
        offer_write(&offer, &s->notices);
    }
    if (source->fetch.began != 0)
        cd_buf_printf(&s->notices, " fetch=%s", cd_fetch_id_format(source->fetch).text);
}

static void on_answer(miss *m, const miss_source *source)
{
    acquisition *a = (acquisition *)m;
    session *s = a->session;
    cd_buf_printf(&s->notices, "@%" PRIu64 " ", a->id);
    if (source->count == 0) {
        cd_buf_puts(&s->notices, source->busy ? "busy" : "origin");
    } else {
        cd_buf_printf(&s->notices, "%s %s", source->stale ? "stale" : "sibling",
                      keep_word(source->keep));
        if (s->greeted)
            put_offers(s, &m->key, source);
        else
            session_put_siblings(&s->notices, source->siblings, source->count, true);
    }
    if (s->greeted && source->left_ms > 0)
        cd_buf_printf(&s->notices, " left=%" PRIu32, source->left_ms);
    if (s->greeted && source->leased)
        cd_buf_puts(&s->notices, " lease=1");
    cd_buf_puts(&s->notices, "\n");
    if (source->leased)
        *grant_slot(s, a->id) = (recent_grant){true, a->id, m->key};
    release(a);
    if (s->wake)
        s->wake(s);
}

static bool take_variant(slice *rest, uint64_t *variant, cd_error *err)
{
    static const char prefix[] = "variant=";
    *variant = 0;
    if (!slice_starts(*rest, prefix))
        return true;
    if (!slice_to_uint(slice_from(slice_word(rest), strlen(prefix)), 16, variant))
        return CD_FAIL(err, CD_INVALID, "variant= takes up to 16 hexadecimal digits");
    *rest = slice_trim(*rest);
    return true;
}

static bool acquire(session *s, slice rest, peerd_question question, cd_error *err)
{
    session_note_proxy(s);
    miss m = {.variant = question.variant,
              .again = question.attempt == PEERD_AGAIN,
              .flags = question.flags,
              .wait_ms = question.wait_ms,
              .features = s->features,
              .answer = on_answer};
    if (!session_take_key(s, rest, &m.key, err))
        return false;
    if (slice_starts(rest, "key:"))
        rest.len = 0;
    acquisition *a = malloc(sizeof *a + rest.len);
    if (!a)
        return CD_FAIL_MEMORY(err);
    *a = (acquisition){m, s, s->id};
    memcpy(a->url, rest.at, rest.len);
    a->miss.url = (slice){a->url, rest.len};
    LIST_INSERT_HEAD(&s->acquisitions, a, link);
    if (grant_slot(s, s->id)->id == s->id)
        grant_slot(s, s->id)->valid = false;
    const uint32_t wait_ms = lease_service_acquire(s->services.leases, &a->miss);
    if (wait_ms > 0)
        cd_buf_printf(&s->notices, "@%" PRIu64 " wait %" PRIu32 "\n", s->id, wait_ms);
    return true;
}

static bool acquire_plainly(session *s, slice rest, peerd_attempt attempt, cd_error *err)
{
    peerd_question question = {.attempt = attempt};
    return take_variant(&rest, &question.variant, err) && acquire(s, rest, question, err);
}

static bool do_acquire(session *s, slice rest, cd_error *err)
{
    return acquire_plainly(s, rest, PEERD_FIRST, err);
}

static bool do_acquire_again(session *s, slice rest, cd_error *err)
{
    return acquire_plainly(s, rest, PEERD_AGAIN, err);
}

static bool do_acquire_with(session *s, slice rest, cd_error *err)
{
    peerd_question question = {0};
    if (!acquire_parse_options(slice_word(&rest), &question))
        return CD_FAIL(err, CD_INVALID,
                       "variant= takes hexadecimal digits, and wait= milliseconds");
    return acquire(s, slice_trim(rest), question, err);
}

/* With `id` NULL, all of them. */
static void cancel_waits(session *s, const uint64_t *id)
{
    for (acquisition *a = LIST_FIRST(&s->acquisitions); a;) {
        acquisition *next = LIST_NEXT(a, link);
        if (!id || a->id == *id) {
            lease_service_cancel(s->services.leases, &a->miss);
            release(a);
        }
        a = next;
    }
}

void acquire_cancel_all(session *s)
{
    cancel_waits(s, NULL);
}

static bool do_cancel(session *s, slice rest, cd_error *err)
{
    uint64_t id;
    if (!slice_to_uint(rest, 10, &id))
        return CD_FAIL(err, CD_INVALID, "cancel takes the ID of an acquire");
    cancel_waits(s, &id);
    /* The answer crossed the cancellation, so nobody will fetch under that lease. */
    recent_grant *grant = grant_slot(s, id);
    if (grant->valid && grant->id == id) {
        grant->valid = false;
        node_report_fetch(s->services.node, &grant->key, CD_FETCH_FAILED);
    }
    return true;
}

static bool report(session *s, slice object, cd_fetch_event event, cd_error *err)
{
    cd_key key;
    slice url;
    if (!session_take_object(s, object, &key, &url, err))
        return false;
    if (event == CD_FETCH_UNCACHEABLE || event == CD_FETCH_ORIGIN_FAILED)
        unshared_note_url(&s->services.node->unshared, url, &key);
    node_report_fetch(s->services.node, &key, event);
    return true;
}

static bool do_streaming(session *s, slice url, cd_error *err)
{
    return report(s, url, CD_FETCH_STREAMING, err);
}

static bool do_fetch_failed(session *s, slice url, cd_error *err)
{
    return report(s, url, CD_FETCH_FAILED, err);
}

static bool do_origin_failed(session *s, slice url, cd_error *err)
{
    return report(s, url, CD_FETCH_ORIGIN_FAILED, err);
}

static bool do_progress(session *s, slice url, cd_error *err)
{
    return report(s, url, CD_FETCH_PROGRESS, err);
}

static bool do_uncacheable(session *s, slice url, cd_error *err)
{
    return report(s, url, CD_FETCH_UNCACHEABLE, err);
}

static bool do_fetched(session *s, slice rest, cd_error *err)
{
    uint64_t age_ms;
    if (!slice_to_uint(slice_word(&rest), 10, &age_ms))
        return CD_FAIL(err, CD_INVALID, "fetched takes a number of milliseconds, then a URL");
    cd_key key;
    if (!session_take_key(s, slice_trim(rest), &key, err))
        return false;
    batch_fetched(&s->events, s->services.node, &key, slice_trim(rest), age_ms);
    return true;
}

const command lease_commands[] = {
    {"acquire", do_acquire, COMMAND_TAGGED},
    {"acquire-with", do_acquire_with, COMMAND_TAGGED},
    {"fetched", do_fetched, COMMAND_EVENT, .batched = true},
    {"streaming", do_streaming, COMMAND_EVENT},
    {"uncacheable", do_uncacheable, COMMAND_EVENT},
    {"acquire-again", do_acquire_again, COMMAND_TAGGED},
    {"fetch-failed", do_fetch_failed, COMMAND_EVENT},
    {"origin-failed", do_origin_failed, COMMAND_EVENT},
    {"progress", do_progress, COMMAND_EVENT},
    {"cancel", do_cancel, COMMAND_OPEN_EVENT},
    {0},
};
