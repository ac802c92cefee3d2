#include "plugin/varnish/vmod/bans.h"

#include <stdlib.h>
#include <strings.h>
#include <vtree.h>

#include "plugin/varnish/vmod/ban_spec.h"

/* The count also bounds the time that testing one copy takes. */
enum { MAX_BANS = 20000, MAX_TEXT_BYTES = 8 << 20 };
/* Varnish holds its own lock of bans while a new one waits for ours. */
enum { TESTS_PER_LOCK = 64 };

typedef struct ban_record {
    VRBT_ENTRY(ban_record) by_time;
    VRBT_ENTRY(ban_record) by_text;
    cd_purge purge;
    uint64_t serial;
    ban_matcher *matcher; /* NULL for one that is invalid here, and so matches everything */
    bool is_timed;        /* it tests a duration, so a later one with its text does not cover it */
    char text[];
} ban_record;

static int compare_numbers(uint64_t a, uint64_t b)
{
    return (a > b) - (a < b);
}

static int compare_texts(const ban_record *a, const ban_record *b)
{
    const int order = strcmp(a->text, b->text);
    return order != 0 || !a->is_timed ? order : compare_numbers(a->purge.moment, b->purge.moment);
}

static int compare_times(const ban_record *a, const ban_record *b)
{
    const int order = compare_numbers(a->purge.moment, b->purge.moment);
    return order != 0 ? order : compare_numbers(a->serial, b->serial);
}

VRBT_HEAD(time_tree, ban_record);
VRBT_HEAD(text_tree, ban_record);
// NOLINTBEGIN(clang-analyzer-core.NullDereference): it cannot follow Varnish's tagged pointers
VRBT_GENERATE_STATIC(text_tree, ban_record, by_text, compare_texts)
VRBT_GENERATE_STATIC(time_tree, ban_record, by_time, compare_times)
// NOLINTEND(clang-analyzer-core.NullDereference)

static struct {
    pthread_rwlock_t lock;
    struct time_tree by_time;
    struct text_tree by_text;
    size_t count;
    size_t text_bytes;
    cd_moment forgotten; /* the latest that was */
    uint64_t last_serial;
    char request_headers[1024];
    void (*on_ban)(const cd_purge *ban);
    storage_prefix *storage; /* whose hook we use */
} bans = {.lock = RWLOCK_PREFERRING_WRITERS};

static void free_record(ban_record *b)
{
    ban_matcher_free(b->matcher);
    free(b);
}

static void delete_record(ban_record *b)
{
    VRBT_REMOVE(time_tree, &bans.by_time, b);
    VRBT_REMOVE(text_tree, &bans.by_text, b);
    bans.count--;
    bans.text_bytes -= b->purge.text.len;
    free_record(b);
}

static void note_forgotten(cd_moment moment)
{
    if (moment > bans.forgotten)
        bans.forgotten = moment;
}

static void note_request_header(const char *name)
{
    bool is_known = strcasecmp(name, "Host") == 0;
    for (slice rest = slice_of(bans.request_headers); rest.len > 0;)
        is_known |= slice_is(slice_until(&rest, ','), name);
    const size_t len = strlen(bans.request_headers);
    if (!is_known && len + 1 + strlen(name) < sizeof bans.request_headers)
        stpcpy(stpcpy(bans.request_headers + len, len > 0 ? "," : ""), name);
}

static void note_tests(ban_record *b)
{
    const ban_expression *ban = ban_matcher_tests(b->matcher);
    for (const ban_test *t = ban->tests; t < ban->tests + ban->count; t++) {
        b->is_timed |= t->field >= BAN_OBJ_TTL;
        if (t->field == BAN_REQ_HEADER)
            note_request_header(t->field_name + strlen(ban_field_names[t->field]));
    }
}

/* One of the site's own bans comes again from peerd, with the same moment and now with its id. */
static void insert_record(ban_record *b)
{
    if (b->matcher)
        note_tests(b);
    ban_record *same = VRBT_FIND(text_tree, &bans.by_text, b);
    if (same && same->purge.moment > b->purge.moment) {
        free_record(b);
        return;
    }
    if (same)
        delete_record(same);
    b->serial = ++bans.last_serial;
    VRBT_INSERT(text_tree, &bans.by_text, b);
    VRBT_INSERT(time_tree, &bans.by_time, b);
    bans.count++;
    bans.text_bytes += b->purge.text.len;
    while (bans.count > MAX_BANS || bans.text_bytes > MAX_TEXT_BYTES) {
        ban_record *oldest = VRBT_MIN(time_tree, &bans.by_time);
        note_forgotten(oldest->purge.moment);
        delete_record(oldest);
    }
}

void bans_remember(const cd_purge *ban)
{
    ban_record *b = calloc(1, sizeof *b + ban->text.len + 1);
    if (b) {
        b->purge = *ban;
        b->purge.text.at = memcpy(b->text, ban->text.at, ban->text.len);
        b->matcher = ban_matcher_new(ban->text);
    }
    pthread_rwlock_wrlock(&bans.lock);
    if (b)
        insert_record(b);
    else
        note_forgotten(ban->moment);
    // NOLINTNEXTLINE(clang-analyzer-unix.Malloc): the trees own it, through tagged pointers
    pthread_rwlock_unlock(&bans.lock);
}

static bool is_siblings_ban(void)
{
    char thread[16] = "";
    pthread_getname_np(pthread_self(), thread, sizeof thread);
    return strcmp(thread, SIBLINGS_BANS_THREAD) == 0;
}

/* Runs on the thread that issues the ban, before the ban applies to any lookup. */
static int on_ban_event(const struct stevedore *storage, int event, const uint8_t *spec,
                        unsigned len)
{
    (void)storage;
    if (event != BAN_IS_NEW || is_siblings_ban())
        return 0;
    char *text = ban_spec_to_text(spec, len);
    if (!text)
        log_message("a ban cannot be read, ", "so the siblings get a ban of everything");
    const cd_purge ban = {.kind = CD_PURGE_BAN,
                          .text = slice_of(text ? text : BAN_OF_EVERYTHING),
                          .moment = moment_now()};
    bans_remember(&ban);
    bans.on_ban(&ban);
    free(text);
    return 0;
}

static void set_hook(ban_hook *hook)
{
    Lck_Lock(&ban_mtx);
    bans.storage->baninfo = hook;
    Lck_Unlock(&ban_mtx);
}

/* Only a persistent storage, or another copy of this module, has a use for the hook. */
static storage_prefix *find_storage_without_hook(void)
{
    struct stevedore *storage = NULL;
    while (STV__iter(&storage)) {
        storage_prefix *prefix = (storage_prefix *)(void *)storage;
        if (prefix->magic == STORAGE_MAGIC && !prefix->baninfo)
            return prefix;
    }
    return NULL;
}

bool bans_open(void (*on_ban)(const cd_purge *ban))
{
    bans.storage = find_storage_without_hook();
    if (!bans.storage)
        return false;
    bans.forgotten = 0;
    bans.on_ban = on_ban;
    set_hook(on_ban_event);
    return true;
}

void bans_close(void)
{
    set_hook(NULL);
    while (bans.count > 0)
        delete_record(VRBT_MIN(time_tree, &bans.by_time));
}

bool bans_are_known_since(cd_moment moment)
{
    pthread_rwlock_rdlock(&bans.lock);
    const bool known = moment >= bans.forgotten;
    pthread_rwlock_unlock(&bans.lock);
    return known;
}

static ban_record *first_from(cd_moment moment, uint64_t serial)
{
    ban_record place = {.purge.moment = moment, .serial = serial};
    return VRBT_NFIND(time_tree, &bans.by_time, &place);
}

static bool covers(const ban_record *b, const struct busyobj *bo, cd_fetch_id fetch)
{
    if (!cd_purge_is_after(&b->purge, fetch))
        return false;
    const vtim_real banned_at = b->is_timed ? real_of_moment(b->purge.moment) : 0;
    return !b->matcher || ban_matches(b->matcher, bo, banned_at);
}

cd_moment bans_find_match(const struct busyobj *bo, cd_fetch_id fetch)
{
    pthread_rwlock_rdlock(&bans.lock);
    ban_record *b = first_from(fetch.began, 0);
    for (size_t tested = 1; b && !covers(b, bo, fetch); tested++) {
        b = VRBT_NEXT(time_tree, &bans.by_time, b);
        if (b && tested % TESTS_PER_LOCK == 0) {
            const cd_moment moment = b->purge.moment;
            const uint64_t serial = b->serial;
            pthread_rwlock_unlock(&bans.lock);
            pthread_rwlock_rdlock(&bans.lock);
            b = first_from(moment, serial);
        }
    }
    const cd_moment matched_at = b ? b->purge.moment : 0;
    pthread_rwlock_unlock(&bans.lock);
    return matched_at;
}

void bans_request_headers(char *out, size_t size)
{
    pthread_rwlock_rdlock(&bans.lock);
    snprintf(out, size, "%s", bans.request_headers);
    pthread_rwlock_unlock(&bans.lock);
}
