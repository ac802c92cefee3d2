#include "plugin/varnish/vmod/bans.h"

#include <inttypes.h>
#include <stdlib.h>
#include <sys/random.h>
#include <vtree.h>

#include "digest/core/slice.h"
#include "plugin/varnish/vmod/ban_spec.h"

/* The count also bounds the time that testing one copy takes. */
enum { MAX_BANS = 20000, MAX_BYTES = 32 << 20, BATCH_BYTES = 128 << 10 };
/* Varnish holds its own lock of bans while a new one waits for ours. */
enum { TESTS_PER_LOCK = 64 };

typedef struct ban_record {
    VRBT_ENTRY(ban_record) by_time;
    VRBT_ENTRY(ban_record) by_text; /* if it is repeatable */
    vtim_mono issued_at;
    uint64_t serial;
    ban_mark mark;            /* at the Varnish that first issued it */
    vtim_mono also_issued_at; /* when a ban that it replaces last came from any other, or 0 */
    bool is_own;              /* to be reported */
    size_t bytes;
    char *text;
    _Alignas(max_align_t) uint8_t spec[];
} ban_record;

static int compare_texts(const ban_record *a, const ban_record *b)
{
    return strcmp(a->text, b->text);
}

static int compare_times(const ban_record *a, const ban_record *b)
{
    return (a->issued_at > b->issued_at) - (a->issued_at < b->issued_at);
}

VRBT_HEAD(time_tree, ban_record);
VRBT_HEAD(ban_tree, ban_record);
// NOLINTBEGIN(clang-analyzer-core.NullDereference): it cannot follow Varnish's tagged pointers
VRBT_GENERATE_STATIC(ban_tree, ban_record, by_text, compare_texts)
VRBT_GENERATE_STATIC(time_tree, ban_record, by_time, compare_times)
// NOLINTEND(clang-analyzer-core.NullDereference)

static struct {
    pthread_rwlock_t lock;
    struct time_tree all;
    struct ban_tree repeatable;
    size_t count;
    size_t bytes;
    vtim_mono complete_since;
    uint64_t varnish;
    uint64_t last_serial;
    uint64_t sent_serial;
    uint64_t confirmed_serial;
    bool warned; /* of a ban that siblings will not get */
    void (*on_ban)(void);
    storage_prefix *storage; /* whose hook we use */
} bans = {.lock = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP};

static _Thread_local ban_mark siblings_mark; /* of the ban that is being issued */

static bool is_siblings_ban(void)
{
    char thread[16] = "";
    pthread_getname_np(pthread_self(), thread, sizeof thread);
    return strcmp(thread, SIBLINGS_BANS_THREAD) == 0;
}

static bool is_unreported(const ban_record *b)
{
    return b->is_own && b->serial > bans.confirmed_serial;
}

static void delete_record(ban_record *b)
{
    VRBT_REMOVE(time_tree, &bans.all, b);
    if (ban_spec_is_repeatable(b->spec))
        VRBT_REMOVE(ban_tree, &bans.repeatable, b);
    bans.count--;
    bans.bytes -= b->bytes;
    free(b->text);
    free(b);
}

static void forget_oldest(void)
{
    ban_record *b = VRBT_MIN(time_tree, &bans.all);
    if (is_unreported(b) && !bans.warned) {
        log_message("peerd has been away too long: some bans will not reach the siblings", "");
        bans.warned = true;
    }
    bans.complete_since = b->issued_at;
    delete_record(b);
}

static void insert_record(ban_record *b)
{
    const ban_record *newest = VRBT_MAX(time_tree, &bans.all);
    b->issued_at = fmax(VTIM_mono(), newest ? nextafter(newest->issued_at, INFINITY) : 0);
    b->serial = ++bans.last_serial;
    b->mark = b->is_own ? (ban_mark){bans.varnish, b->serial} : siblings_mark;
    if (ban_spec_is_repeatable(b->spec)) {
        ban_record *earlier = VRBT_FIND(ban_tree, &bans.repeatable, b);
        if (earlier) {
            b->is_own |= is_unreported(earlier) && earlier->serial > bans.sent_serial;
            const bool same_source =
                earlier->mark.varnish == b->mark.varnish && earlier->mark.serial <= b->mark.serial;
            b->also_issued_at = same_source ? earlier->also_issued_at : earlier->issued_at;
            delete_record(earlier);
        }
        VRBT_INSERT(ban_tree, &bans.repeatable, b);
    }
    VRBT_INSERT(time_tree, &bans.all, b);
    bans.count++;
    bans.bytes += b->bytes;
    while (bans.count > MAX_BANS || bans.bytes > MAX_BYTES)
        forget_oldest();
}

static ban_record *new_record(const uint8_t *spec, size_t len)
{
    ban_record *b = calloc(1, sizeof *b + len);
    if (!b)
        return NULL;
    memcpy(b->spec, spec, len);
    b->text = ban_spec_to_text(b->spec);
    if (!b->text) {
        free(b);
        return NULL;
    }
    b->is_own = !is_siblings_ban();
    b->bytes = sizeof *b + len + strlen(b->text);
    return b;
}

/* Runs on the thread that issues the ban, before the ban applies to any lookup. */
static int on_ban_event(const struct stevedore *storage, int event, const uint8_t *spec,
                        unsigned len)
{
    (void)storage;
    if (event != BAN_IS_NEW)
        return 0;
    ban_record *b = new_record(spec, len);
    pthread_rwlock_wrlock(&bans.lock);
    if (b)
        insert_record(b);
    else
        bans.complete_since = VTIM_mono();
    // NOLINTNEXTLINE(clang-analyzer-unix.Malloc): the trees own it, through tagged pointers
    pthread_rwlock_unlock(&bans.lock);
    bans.on_ban();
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

bool bans_open(void (*on_ban)(void))
{
    bans.storage = find_storage_without_hook();
    if (!bans.storage)
        return false;
    if (getrandom(&bans.varnish, sizeof bans.varnish, 0) < 0)
        bans.varnish = 0;
    bans.varnish >>= 16;
    bans.complete_since = -INFINITY;
    bans.on_ban = on_ban;
    set_hook(on_ban_event);
    return true;
}

void bans_close(void)
{
    set_hook(NULL);
    while (bans.count > 0)
        delete_record(VRBT_MIN(time_tree, &bans.all));
}

bool bans_are_known_since(vtim_mono time)
{
    pthread_rwlock_rdlock(&bans.lock);
    const bool known = time > bans.complete_since;
    pthread_rwlock_unlock(&bans.lock);
    return known;
}

ban_mark bans_mark(void)
{
    pthread_rwlock_rdlock(&bans.lock);
    const ban_mark mark = {bans.varnish, bans.last_serial};
    pthread_rwlock_unlock(&bans.lock);
    return mark;
}

static bool precedes(const ban_record *b, vtim_mono time, ban_mark mark)
{
    return mark.varnish != 0 && b->mark.varnish == mark.varnish && b->mark.serial <= mark.serial &&
           b->also_issued_at < time;
}

static ban_record *first_from(vtim_mono time)
{
    return VRBT_NFIND(time_tree, &bans.all, &(ban_record){.issued_at = time});
}

vtim_mono bans_find_match(const struct busyobj *bo, vtim_mono since, ban_mark mark)
{
    pthread_rwlock_rdlock(&bans.lock);
    ban_record *b = first_from(since);
    for (size_t tested = 1; b; tested++) {
        if (!precedes(b, since, mark) && ban_spec_matches(b->spec, bo))
            break;
        b = VRBT_NEXT(time_tree, &bans.all, b);
        if (b && tested % TESTS_PER_LOCK == 0) {
            const vtim_mono next_at = b->issued_at;
            pthread_rwlock_unlock(&bans.lock);
            pthread_rwlock_rdlock(&bans.lock);
            b = first_from(next_at);
        }
    }
    const vtim_mono matched_at = b ? b->issued_at : 0;
    pthread_rwlock_unlock(&bans.lock);
    return matched_at;
}

/* The mark follows the ban as a comment: "EXPRESSION # VARNISH SERIAL". */
bool bans_apply(const char *text)
{
    const char *comment = strstr(text, " # ");
    slice words = slice_of(comment ? comment + strlen(" # ") : "");
    const slice varnish = slice_word(&words);
    ban_mark mark;
    const bool has_mark = slice_to_uint(varnish, 10, &mark.varnish) &&
                          slice_to_uint(slice_trim(words), 10, &mark.serial);
    siblings_mark = has_mark ? mark : (ban_mark){0};
    return ban_issue(text);
}

static void send_ban(const ban_record *b, peerd_client *client)
{
    char *line;
    if (asprintf(&line, "%s # %" PRIu64 " %" PRIu64, b->text, bans.varnish, b->serial) < 0) {
        log_message("a ban will not reach the siblings: ", "out of memory");
        return;
    }
    if (peerd_ban(client, line) == PEERD_INVALID)
        log_message("a ban will not reach the siblings: ", peerd_client_error(client));
    free(line);
}

static ban_record *first_unconfirmed(void)
{
    ban_record *first = NULL;
    ban_record *b = VRBT_MAX(time_tree, &bans.all);
    for (; b && b->serial > bans.confirmed_serial; b = VRBT_PREV(time_tree, &bans.all, b))
        first = b;
    return first;
}

bool bans_send(peerd_client *client)
{
    pthread_rwlock_wrlock(&bans.lock);
    ban_record *b = first_unconfirmed();
    bans.sent_serial = bans.confirmed_serial;
    for (size_t bytes = 0; b && bytes < BATCH_BYTES; b = VRBT_NEXT(time_tree, &bans.all, b)) {
        if (b->is_own) {
            send_ban(b, client);
            bytes += b->bytes;
        }
        bans.sent_serial = b->serial;
    }
    pthread_rwlock_unlock(&bans.lock);
    return b != NULL;
}

void bans_confirm(void)
{
    pthread_rwlock_wrlock(&bans.lock);
    bans.confirmed_serial = bans.sent_serial;
    bans.warned = false;
    pthread_rwlock_unlock(&bans.lock);
}
