/* Each purge is in a queue, by its arrival, and in a hash table, by what a copy must have. */
#include "digest/purge/history.h"

#include <stdlib.h>
#include <sys/param.h>
#include <sys/queue.h>

#include "digest/core/mix.h"
#include "digest/purge/tags.h"
#include "digest/purge/url.h"

enum {
    HASHED_PREFIX_BYTES = 255, /* of a path; longer prefixes that agree so far share a bucket */
    BYTES_PER_BUCKET = 256,
    OVERHEAD_BYTES = 48,
};

typedef struct record {
    LIST_ENTRY(record) chain;
    uint64_t hash;
    uint64_t serial;
    cd_moment earlier; /* of the latest of those that this one replaces, or 0 */
    cd_purge purge;
    char text[];
} record;

typedef LIST_HEAD(bucket, record) bucket;

typedef struct slot {
    uint64_t serial;
    record *record; /* NULL once it has gone */
} slot;

typedef struct part {
    slot *slots; /* those from `first` to `end` are in use */
    size_t first;
    size_t end;
    size_t capacity;
    size_t bytes;
    cd_moment forgotten;
} part;

struct cd_history {
    uint64_t seed;
    size_t max_bytes;
    uint64_t last_serial;
    part urls;
    part others;
    size_t prefixes[HASHED_PREFIX_BYTES + 1]; /* how many there are of each hashed length */
    size_t bucket_count;
    bucket buckets[];
};

cd_history *cd_history_new(uint64_t seed, size_t max_bytes)
{
    const size_t bucket_count = max_bytes / BYTES_PER_BUCKET + 1;
    cd_history *history = calloc(1, sizeof *history + bucket_count * sizeof(bucket));
    if (!history)
        return NULL;
    history->seed = cd_mix(seed);
    history->max_bytes = max_bytes;
    history->bucket_count = bucket_count;
    return history;
}

static void free_part(part *p)
{
    for (size_t i = p->first; i < p->end; i++)
        free(p->slots[i].record);
    free(p->slots);
}

void cd_history_free(cd_history *history)
{
    if (!history)
        return;
    free_part(&history->urls);
    free_part(&history->others);
    free(history);
}

/* Without its fragment. */
static slice bare_path(slice url)
{
    slice path = cd_url_split(url).path;
    return path.len > 0 ? slice_until(&path, '#') : path;
}

/* Everything is the empty prefix. */
static slice hashed_prefix(const cd_purge *purge)
{
    const slice path = cd_url_split(purge->text).path;
    return (slice){path.at, MIN(path.len, (size_t)HASHED_PREFIX_BYTES)};
}

static bool is_prefix(const cd_purge *purge)
{
    return purge->kind == CD_PURGE_PREFIX || purge->kind == CD_PURGE_EVERYTHING;
}

static uint64_t hash_of(const cd_history *h, cd_purge_kind kind, slice text)
{
    return cd_hash_text(cd_mix(h->seed + kind), text);
}

static uint64_t hash_purge(const cd_history *h, const cd_purge *purge)
{
    if (is_prefix(purge))
        return hash_of(h, CD_PURGE_PREFIX, hashed_prefix(purge));
    return hash_of(h, purge->kind,
                   purge->kind == CD_PURGE_URL ? bare_path(purge->text) : purge->text);
}

static size_t bucket_number(const cd_history *h, uint64_t hash)
{
    return cd_mix(hash) % h->bucket_count;
}

/* The first slot whose serial is above this one. */
static size_t slot_after(const part *p, uint64_t serial)
{
    size_t low = p->first;
    for (size_t high = p->end; low < high;) {
        const size_t middle = low + (high - low) / 2;
        if (p->slots[middle].serial <= serial)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static size_t bytes_of(const record *r)
{
    return sizeof *r + r->purge.text.len + OVERHEAD_BYTES;
}

static void drop(cd_history *h, part *p, record *r)
{
    if (is_prefix(&r->purge))
        h->prefixes[hashed_prefix(&r->purge).len]--;
    p->slots[slot_after(p, r->serial - 1)].record = NULL;
    p->bytes -= bytes_of(r);
    LIST_REMOVE(r, chain);
    free(r);
}

static void note_forgotten(part *p, const cd_purge *purge)
{
    if (purge->kind != CD_PURGE_BAN)
        p->forgotten = MAX(p->forgotten, purge->moment);
}

static bool make_slot(part *p)
{
    if (p->end < p->capacity)
        return true;
    size_t count = 0;
    for (size_t i = p->first; i < p->end; i++)
        if (p->slots[i].record)
            p->slots[count++] = p->slots[i];
    p->first = 0;
    p->end = count;
    const size_t capacity = 2 * count + 64;
    slot *slots = realloc(p->slots, capacity * sizeof *slots);
    if (slots) {
        p->slots = slots;
        p->capacity = capacity;
    }
    return p->end < p->capacity;
}

static record *find_same(const cd_history *h, const record *like)
{
    const cd_purge *purge = &like->purge;
    record *r = LIST_FIRST(&h->buckets[bucket_number(h, like->hash)]);
    for (; r; r = LIST_NEXT(r, chain))
        if (r->hash == like->hash && r->purge.kind == purge->kind && r->purge.mode == purge->mode &&
            slice_is(r->purge.text, like->text))
            break;
    return r;
}

static void replace_same(cd_history *h, part *p, record *r)
{
    record *same = find_same(h, r);
    if (!same)
        return;
    /* A proxy's own purge comes back from peerd with the same moment, and now has an id. */
    const bool is_same_moment = r->purge.moment == same->purge.moment;
    if (is_same_moment && r->purge.id == 0)
        r->purge.id = same->purge.id;
    const bool is_repeat = r->purge.id == same->purge.id ? r->purge.id != 0 || is_same_moment
                                                         : is_same_moment && same->purge.id == 0;
    const cd_moment earlier = MIN(r->purge.moment, same->purge.moment);
    r->earlier = is_repeat ? same->earlier : MAX(same->earlier, earlier);
    if (is_repeat ? same->purge.moment < r->purge.moment : same->purge.moment > r->purge.moment) {
        r->purge = same->purge;
        r->purge.text.at = r->text;
    }
    drop(h, p, same);
}

static void add_one(cd_history *h, const cd_purge *purge)
{
    part *p = purge->kind == CD_PURGE_URL && purge->mode == CD_PURGE_HARD ? &h->urls : &h->others;
    record *r = make_slot(p) ? calloc(1, sizeof *r + purge->text.len + 1) : NULL;
    if (!r) {
        note_forgotten(p, purge);
        return;
    }
    if (purge->text.len > 0)
        memcpy(r->text, purge->text.at, purge->text.len);
    r->purge = *purge;
    r->purge.text.at = r->text;
    r->hash = hash_purge(h, &r->purge);
    r->serial = ++h->last_serial;
    replace_same(h, p, r);
    LIST_INSERT_HEAD(&h->buckets[bucket_number(h, r->hash)], r, chain);
    if (is_prefix(purge))
        h->prefixes[hashed_prefix(&r->purge).len]++;
    p->slots[p->end++] = (slot){r->serial, r};
    p->bytes += bytes_of(r);

    for (; p->bytes > h->max_bytes; p->first++) {
        record *oldest = p->slots[p->first].record;
        if (oldest) {
            note_forgotten(p, &oldest->purge);
            drop(h, p, oldest);
        }
    }
}

void cd_history_add(cd_history *history, const cd_purge *purge)
{
    if (purge->kind != CD_PURGE_TAG) {
        if (purge->mode != CD_PURGE_REFRESH)
            add_one(history, purge);
        return;
    }
    cd_purge one = *purge;
    for (slice rest = purge->text; rest.len > 0 && (one.text = slice_word(&rest)).len > 0;)
        add_one(history, &one);
}

typedef struct search {
    const cd_history *history;
    const cd_copy *copy;
    cd_purge_visitor *visit;
    void *context;
} search;

static void visit_record(const search *s, const record *r)
{
    s->visit(s->context, &r->purge);
    if (r->earlier == 0)
        return;
    cd_purge earlier = r->purge;
    earlier.moment = r->earlier;
    earlier.id = 0;
    s->visit(s->context, &earlier);
}

static void search_bucket(const search *s, uint64_t hash)
{
    const bucket *b = &s->history->buckets[bucket_number(s->history, hash)];
    for (const record *r = LIST_FIRST(b); r; r = LIST_NEXT(r, chain))
        if (r->hash == hash && cd_purge_matches(&r->purge, s->copy))
            visit_record(s, r);
}

static void search_tags(const search *s)
{
    const part *p = &s->history->others;
    for (slice rest = s->copy->tags; rest.len > 0;) {
        const slice tag = slice_word(&rest);
        if (!slice_is(tag, CD_EVERY_TAG)) {
            search_bucket(s, hash_of(s->history, CD_PURGE_TAG, tag));
            continue;
        }
        for (size_t i = p->first; i < p->end; i++)
            if (p->slots[i].record && p->slots[i].record->purge.kind == CD_PURGE_TAG)
                visit_record(s, p->slots[i].record);
        return;
    }
}

void cd_history_match(const cd_history *history, const cd_copy *copy, cd_purge_visitor *visit,
                      void *context)
{
    if (history->last_serial == 0)
        return;
    const search s = {history, copy, visit, context};
    const slice url = cd_copy_url(copy);
    const uint64_t url_hash = hash_of(history, CD_PURGE_URL, bare_path(url));
    const uint64_t name_hash = hash_of(history, CD_PURGE_URL, bare_path(copy->name));
    search_bucket(&s, url_hash);
    if (name_hash != url_hash)
        search_bucket(&s, name_hash);

    const slice path = cd_url_split(url).path;
    uint64_t hash = hash_of(history, CD_PURGE_PREFIX, (slice){0});
    for (size_t len = 0; len <= MIN(path.len, (size_t)HASHED_PREFIX_BYTES); len++) {
        if (len > 0)
            hash = cd_hash_byte(hash, path.at[len - 1]);
        if (history->prefixes[len] > 0)
            search_bucket(&s, hash);
    }
    search_tags(&s);
}

typedef struct verdict {
    cd_fetch_id fetch;
    cd_cover cover;
    cd_purge by;
} verdict;

static void weigh(void *context, const cd_purge *purge)
{
    verdict *v = context;
    const cd_cover cover = purge->mode == CD_PURGE_HARD ? CD_COVERED_HARD : CD_COVERED_SOFT;
    const bool is_stronger =
        cover > v->cover || (cover == v->cover && purge->moment > v->by.moment);
    if (is_stronger && cd_purge_is_after(purge, v->fetch))
        *v = (verdict){v->fetch, cover, *purge};
}

cd_cover cd_history_check(const cd_history *history, const cd_copy *copy, cd_purge *by)
{
    verdict v = {copy->fetch};
    cd_history_match(history, copy, weigh, &v);
    if (by)
        *by = v.by;
    return v.cover;
}

cd_moment cd_history_forgotten(const cd_history *history)
{
    return history->others.forgotten;
}

cd_moment cd_history_forgotten_urls(const cd_history *history)
{
    return history->urls.forgotten;
}

cd_history_cursor cd_history_skip_urls(const cd_history *history)
{
    return (cd_history_cursor){.urls = history->last_serial};
}

static bool next_in(const part *p, uint64_t *serial, cd_purge *purge)
{
    for (size_t i = slot_after(p, *serial); i < p->end; i++) {
        *serial = p->slots[i].serial;
        if (p->slots[i].record) {
            *purge = p->slots[i].record->purge;
            return true;
        }
    }
    return false;
}

bool cd_history_next(const cd_history *history, cd_history_cursor *cursor, cd_purge *purge)
{
    return next_in(&history->others, &cursor->others, purge) ||
           next_in(&history->urls, &cursor->urls, purge);
}
