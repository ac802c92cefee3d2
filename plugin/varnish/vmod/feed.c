#include "plugin/varnish/vmod/feed.h"

#include <inttypes.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

#include "plugin/client/copies.h"
#include "plugin/varnish/vmod/interpose.h"
#include "plugin/varnish/vmod/inventory.h"
#include "plugin/varnish/vmod/message.h"
#include "plugin/varnish/vmod/outbox.h"

enum { BUFFER_BYTES = 1 << 20, SYNC_TIMEOUT_MS = 5000 };

static const vtim_dur round_s = 0.02;
static const vtim_dur min_round_s = 0.001; /* however often it is woken */
static const vtim_dur idle_s = 0.5; /* with no news, it sends hits and checks that peerd runs */
static const vtim_dur retry_s = 0.25;

/* An event of this kind or above is that of a reason, which has been added to it. */
enum { FIRST_REASON = 64 };
_Static_assert(FIRST_REASON + COUNTERS <= UINT8_MAX, "a kind must fit in a byte");

/* Each event is its kind in a byte, then a string. */
typedef struct event_buffer {
    size_t len;
    char bytes[BUFFER_BYTES];
} event_buffer;

/* Workers fill one buffer while the thread empties the other. */
static event_buffer buffers[2];
static event_buffer *filling = &buffers[0];
static pthread_mutex_t buffer_lock = PTHREAD_MUTEX_INITIALIZER;

typedef struct feed {
    pthread_t thread;
    atomic_bool stopping;
    char *socket_path;
    peerd_client *client;
    cd_moment emptied_at;
    vtim_mono confirmed_at;
    uint64_t told_vcl_id;
    bool has_told_of_hooks;
    bool attached;
    bool resyncing;
    bool warned;
} feed;

static feed *running;

static atomic_bool has_news; /* since the round began */
static atomic_bool is_idle;
static atomic_bool must_check;
static bool woken; /* under buffer_lock */
static pthread_cond_t wakeup = PTHREAD_COND_INITIALIZER;

static _Atomic uint32_t unsent_counts[COUNTERS];
static _Atomic uint64_t active_vcl_id;

void feed_count(counter which)
{
    unsent_counts[which]++;
    feed_note_news();
}

void feed_set_vcl_id(uint64_t id)
{
    if (atomic_exchange(&active_vcl_id, id) != id)
        feed_note_news();
}

void feed_wake(void)
{
    pthread_mutex_lock(&buffer_lock);
    woken = true;
    pthread_mutex_unlock(&buffer_lock);
    pthread_cond_signal(&wakeup);
}

void feed_note_news(void)
{
    if (!has_news && !atomic_exchange(&has_news, true) && is_idle)
        feed_wake();
}

void feed_check_peerd(void)
{
    must_check = true;
    feed_wake();
}

static void await_next_round(const feed *f, vtim_mono last_began, bool had_news)
{
    is_idle = !had_news;
    const vtim_mono deadline =
        had_news || has_news ? last_began + round_s : f->confirmed_at + idle_s;
    pthread_mutex_lock(&buffer_lock);
    bool in_time = true;
    while (!woken && in_time)
        in_time = wait_until(&wakeup, &buffer_lock, deadline);
    woken = false;
    pthread_mutex_unlock(&buffer_lock);
    const vtim_dur early = last_began + min_round_s - VTIM_mono();
    if (early > 0)
        VTIM_sleep(early);
}

static void queue_event(unsigned kind, const char *text)
{
    const size_t size = strlen(text) + 1;
    pthread_mutex_lock(&buffer_lock);
    if (filling->len + 1 + size <= BUFFER_BYTES) {
        filling->bytes[filling->len] = (char)kind;
        memcpy(filling->bytes + filling->len + 1, text, size);
        filling->len += 1 + size;
    }
    pthread_mutex_unlock(&buffer_lock);
}

void feed_event(event_kind kind, const char *text)
{
    queue_event(kind, text);
    feed_note_news();
}

void feed_hits(const char *name, uint32_t count)
{
    char text[sizeof "4294967295 " + sizeof(absolute_url)];
    snprintf(text, sizeof text, "%" PRIu32 " %s", count, name);
    queue_event(EVENT_HITS, text);
}

void feed_unshared(counter reason, const char *name)
{
    queue_event(FIRST_REASON + reason, name);
    feed_count(reason);
}

static void send_reason(peerd_client *client, counter reason, const char *name)
{
    (reason < COUNT_SELECTED ? peerd_not_advertised : peerd_not_fetched)(
        client, reason_word(reason), slice_of(name), slice_of(""));
}

static void send_event(peerd_client *client, event_kind kind, const char *text)
{
    char *space;
    if (kind == EVENT_SERVED) {
        const int64_t bytes = strtoll(text, &space, 10);
        peerd_served_size(client, space + 1, bytes);
    } else if (kind == EVENT_HITS) {
        const uint32_t count = (uint32_t)strtoul(text, &space, 10);
        peerd_hits(client, space + 1, count);
    } else if (kind == EVENT_MISS) {
        peerd_request(client, text, PEERD_MISS);
    } else if (kind == EVENT_ERROR_PREVENTED) {
        peerd_error_prevented(client, slice_of(text), slice_of(""));
    } else if (kind == EVENT_SIBLING_SLOW || kind == EVENT_SIBLING_UNREACHABLE) {
        peerd_sibling_failed(client, text,
                             kind == EVENT_SIBLING_SLOW ? PEERD_SLOW : PEERD_UNREACHABLE);
    } else {
        peerd_outcome(client, text, kind == EVENT_SIBLING_HIT);
    }
}

static void send_events(peerd_client *client)
{
    pthread_mutex_lock(&buffer_lock);
    event_buffer *taken = filling;
    filling = &buffers[taken == &buffers[0]];
    pthread_mutex_unlock(&buffer_lock);

    for (size_t at = 0; at < taken->len;) {
        const char *text = taken->bytes + at + 1;
        const uint8_t kind = (uint8_t)taken->bytes[at];
        if (kind >= FIRST_REASON)
            send_reason(client, (counter)(kind - FIRST_REASON), text);
        else
            send_event(client, (event_kind)kind, text);
        at += 1 + strlen(text) + 1;
    }
    taken->len = 0;
}

static void send_counts(peerd_client *client)
{
    for (size_t i = 0; i < COUNTERS; i++) {
        const uint32_t count = atomic_exchange(&unsent_counts[i], 0);
        if (count > 0)
            peerd_count(client, counter_name((counter)i), count);
    }
}

static void send_vcl_id(feed *f)
{
    const uint64_t id = active_vcl_id;
    if (id == f->told_vcl_id)
        return;
    char name[sizeof VCL_ID_COUNTER + 2 * sizeof id];
    snprintf(name, sizeof name, VCL_ID_COUNTER "%016" PRIx64, id);
    peerd_count(f->client, name, 1);
    f->told_vcl_id = id;
}

static void confirm_batch(void)
{
    outbox_confirm();
    inventory_confirm();
}

/* False if peerd may have missed something. */
static bool confirm(feed *f)
{
    const peerd_result result = peerd_sync(f->client, SYNC_TIMEOUT_MS);
    if (result == PEERD_OK)
        return !f->attached || !peerd_needs_resync(f->client);
    if (result == PEERD_REFUSED && f->attached)
        confirm_batch(); /* peerd applied the rest, and would refuse the same line again */
    if (!f->warned)
        log_message("the feed is interrupted: ", peerd_client_error(f->client));
    f->warned = true;
    return false;
}

/* When this process started, which may be long before it loaded the module. */
static cd_moment start_of_process(void)
{
    char status[1024] = "";
    FILE *file = fopen("/proc/self/stat", "re");
    if (file) {
        status[fread(status, 1, sizeof status - 1, file)] = '\0';
        fclose(file);
    }
    const char *after_name = strrchr(status, ')');
    slice rest = slice_of(after_name ? after_name : "");
    for (int field = 2; field < 22; field++)
        slice_word(&rest);
    uint64_t ticks;
    struct timespec uptime;
    if (!slice_to_uint(slice_word(&rest), 10, &ticks) || clock_gettime(CLOCK_BOOTTIME, &uptime))
        return moment_now();
    const vtim_dur suspended =
        round((double)uptime.tv_sec + 1e-9 * (double)uptime.tv_nsec - VTIM_mono());
    return moment_of_monotonic_s((double)(ticks + 1) / (double)sysconf(_SC_CLK_TCK) - suspended);
}

static void attach(feed *f)
{
    peerd_emptied(f->client, f->emptied_at);
    peerd_resync_begin(f->client);
    inventory_attach();
    f->attached = f->resyncing = true;
    f->has_told_of_hooks = false;
    f->told_vcl_id = 0;
}

static void detach(feed *f)
{
    outbox_detach();
    inventory_detach();
    f->attached = false;
}

typedef enum round_result { ROUND_DONE, ROUND_HAS_MORE, ROUND_FAILED } round_result;

static round_result run_round(feed *f)
{
    if (!f->attached) {
        if (!confirm(f)) {
            outbox_detach();
            return ROUND_FAILED;
        }
        attach(f);
    }
    if (!f->has_told_of_hooks && interpose_is_incomplete()) {
        feed_count(COUNT_PURGES_UNSEEN);
        f->has_told_of_hooks = true;
    }
    /* Purges go first, so that peerd knows which of them each new copy follows. */
    const bool more = outbox_send(f->client) || inventory_send(f->client);
    if (f->resyncing && !more) {
        peerd_resync_end(f->client);
        f->resyncing = false;
    }
    send_events(f->client);
    send_counts(f->client);
    send_vcl_id(f);
    const bool is_due =
        atomic_exchange(&must_check, false) || VTIM_mono() >= f->confirmed_at + idle_s;
    if (!more && !peerd_has_unsent(f->client) && !is_due)
        return ROUND_DONE;
    f->confirmed_at = VTIM_mono();
    if (!confirm(f)) {
        detach(f);
        return ROUND_FAILED;
    }
    confirm_batch();
    if (f->warned)
        log_message("the feed is back, to ", f->socket_path);
    f->warned = false;
    return more ? ROUND_HAS_MORE : ROUND_DONE;
}

static void *run(void *self)
{
    feed *f = self;
    pthread_setname_np(pthread_self(), "peerd-feed");
    while (!f->stopping) {
        const vtim_mono began = VTIM_mono();
        const bool had_news = atomic_exchange(&has_news, false);
        const round_result result = run_round(f);
        if (result == ROUND_FAILED)
            VTIM_sleep(retry_s);
        else if (result == ROUND_DONE)
            await_next_round(f, began, had_news);
    }
    detach(f);
    return NULL;
}

static void free_feed(feed *f)
{
    peerd_client_free(f->client);
    free(f->socket_path);
    free(f);
}

bool feed_start(const char *socket_path)
{
    if (running && strcmp(running->socket_path, socket_path) == 0)
        return true;
    feed_stop();
    feed *f = calloc(1, sizeof *f);
    if (!f)
        return false;
    f->socket_path = strdup(socket_path);
    f->client = peerd_client_new(socket_path);
    f->emptied_at = start_of_process();
    if (f->client)
        peerd_client_greet(f->client, PEERD_VARNISH, VMOD_FEATURES);
    if (!f->socket_path || !f->client || pthread_create(&f->thread, NULL, run, f) != 0) {
        free_feed(f);
        return false;
    }
    running = f;
    return true;
}

void feed_stop(void)
{
    if (!running)
        return;
    running->stopping = true;
    feed_wake();
    pthread_join(running->thread, NULL);
    free_feed(running);
    running = NULL;
}
