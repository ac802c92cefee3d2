/*
 * An entry is one allocation. It is in a treap, ordered by path, which serves URLs and prefixes.
 * For each tag it has a link in a chained hash table, which grows by one bucket at a time (linear
 * hashing). Only the tags' hashes are kept. Removal takes constant time from both, on average.
 */
#include "digest/purge/index.h"

#include <stddef.h>
#include <stdlib.h>
#include <sys/param.h>
#include <sys/queue.h>

#include "digest/core/mix.h"
#include "digest/purge/tags.h"
#include "digest/purge/url.h"

enum {
    PLACE_BITS = 12,
    SEGMENT_BUCKETS = 4096,
    MAX_SEGMENTS = 1 << 14,
    LINKS_PER_BUCKET = 3,
    MAX_URL_BYTES = (1 << 15) - 1, /* the rest is cut off; no purge is that long */
    MAX_WANTED = CD_PURGE_MAX_TEXT_BYTES / 2 + 1,
    MALLOC_OVERHEAD_BYTES = 16,
    EVERY_TAG_HASH = 0,
};

_Static_assert(CD_INDEX_MAX_TAGS == 1 << PLACE_BITS, "a link can name its place");

typedef struct tag_link {
    LIST_ENTRY(tag_link) chain;
    uint64_t hash : 64 - PLACE_BITS;
    uint64_t place : PLACE_BITS; /* among its entry's links */
} tag_link;

typedef LIST_HEAD(bucket, tag_link) bucket;

struct cd_index_entry {
    cd_index_entry *child[2];
    cd_index_entry *parent;
    void *owner;
    uint64_t began : 64 - PLACE_BITS - 1;
    uint64_t link_count : PLACE_BITS + 1;
    uint32_t follows;
    uint32_t url_len : 15;
    uint32_t path_at : 15;
    uint32_t inherited : 1;
    tag_link links[]; /* the URL follows them */
};

struct cd_index {
    uint64_t seed;
    size_t max_bytes;
    cd_index_usage usage;
    cd_index_entry *root;

    size_t link_count;
    size_t round_buckets; /* a power of two */
    size_t next_split;    /* the buckets before it have been split in this round */
    bucket *segments[MAX_SEGMENTS];

    /* During a visit. */
    tag_link *next_link;
    uint64_t wanted[MAX_WANTED];
};

static bool add_segment(cd_index *index, size_t number)
{
    if (number < MAX_SEGMENTS)
        index->segments[number] = calloc(SEGMENT_BUCKETS, sizeof(bucket));
    if (number == MAX_SEGMENTS || !index->segments[number])
        return false;
    index->usage.bytes += SEGMENT_BUCKETS * sizeof(bucket);
    return true;
}

cd_index *cd_index_new(uint64_t seed, size_t max_bytes)
{
    cd_index *index = calloc(1, sizeof *index);
    if (!index)
        return NULL;
    index->seed = cd_mix(seed);
    index->max_bytes = max_bytes;
    index->round_buckets = SEGMENT_BUCKETS;
    if (add_segment(index, 0))
        return index;
    free(index);
    return NULL;
}

void cd_index_free(cd_index *index)
{
    if (!index)
        return;
    for (cd_index_entry *e = index->root, *next; e; e = next) {
        const bool side = !e->child[0];
        next = e->child[side];
        e->child[side] = NULL;
        if (!next) {
            next = e->parent;
            free(e);
        }
    }
    for (size_t i = 0; i < MAX_SEGMENTS; i++)
        free(index->segments[i]);
    free(index);
}

void *cd_index_owner(const cd_index_entry *entry)
{
    return entry->owner;
}

slice cd_index_url(const cd_index_entry *entry)
{
    return slice_of_bytes(entry->links + entry->link_count, entry->url_len);
}

cd_fetch_id cd_index_fetch(const cd_index_entry *entry)
{
    return (cd_fetch_id){entry->began, entry->follows, entry->inherited};
}

void cd_index_set_fetch(cd_index_entry *entry, cd_fetch_id fetch)
{
    entry->began = fetch.began & ((UINT64_C(1) << (64 - PLACE_BITS - 1)) - 1);
    entry->follows = fetch.follows;
    entry->inherited = fetch.inherited;
}

cd_index_usage cd_index_describe(const cd_index *index)
{
    return index->usage;
}

/* The treap. */

static slice path_of(const cd_index_entry *e)
{
    return slice_from(cd_index_url(e), e->path_at);
}

static int compare_paths(slice a, slice b)
{
    const int order = memcmp(a.at, b.at, MIN(a.len, b.len));
    return order != 0 ? order : (a.len > b.len) - (a.len < b.len);
}

static uint64_t priority_of(const cd_index *index, const cd_index_entry *e)
{
    return cd_mix((uintptr_t)e ^ index->seed);
}

static cd_index_entry **pointer_to(cd_index *index, const cd_index_entry *e)
{
    return e->parent ? &e->parent->child[e->parent->child[1] == e] : &index->root;
}

static void rotate_up(cd_index *index, cd_index_entry *e)
{
    cd_index_entry *parent = e->parent;
    const bool side = parent->child[1] == e;
    *pointer_to(index, parent) = e;
    e->parent = parent->parent;
    parent->child[side] = e->child[!side];
    if (parent->child[side])
        parent->child[side]->parent = parent;
    e->child[!side] = parent;
    parent->parent = e;
}

static void tree_insert(cd_index *index, cd_index_entry *e)
{
    cd_index_entry **place = &index->root;
    while (*place) {
        e->parent = *place;
        place = &e->parent->child[compare_paths(path_of(e), path_of(e->parent)) >= 0];
    }
    *place = e;
    while (e->parent && priority_of(index, e) > priority_of(index, e->parent))
        rotate_up(index, e);
}

static void tree_remove(cd_index *index, cd_index_entry *e)
{
    while (e->child[0] && e->child[1])
        rotate_up(index,
                  e->child[priority_of(index, e->child[1]) > priority_of(index, e->child[0])]);
    cd_index_entry *child = e->child[!e->child[0]];
    *pointer_to(index, e) = child;
    if (child)
        child->parent = e->parent;
}

static cd_index_entry *first_from(const cd_index *index, slice path)
{
    cd_index_entry *first = NULL;
    for (cd_index_entry *e = index->root; e;) {
        const bool is_before = compare_paths(path_of(e), path) < 0;
        if (!is_before)
            first = e;
        e = e->child[is_before];
    }
    return first;
}

static cd_index_entry *successor_of(cd_index_entry *e)
{
    if (e->child[1]) {
        for (e = e->child[1]; e->child[0];)
            e = e->child[0];
        return e;
    }
    while (e->parent && e->parent->child[1] == e)
        e = e->parent;
    return e->parent;
}

/* The tags. */

static uint64_t hash_tag(const cd_index *index, slice tag)
{
    if (slice_is(tag, CD_EVERY_TAG))
        return EVERY_TAG_HASH;
    const uint64_t hash = cd_mix(cd_hash_text(index->seed, tag)) >> PLACE_BITS;
    return hash + (hash == EVERY_TAG_HASH);
}

static bucket *bucket_at(const cd_index *index, size_t number)
{
    return &index->segments[number / SEGMENT_BUCKETS][number % SEGMENT_BUCKETS];
}

static bucket *bucket_of(const cd_index *index, uint64_t hash)
{
    const size_t number = hash & (index->round_buckets - 1);
    return bucket_at(index,
                     number < index->next_split ? hash & (2 * index->round_buckets - 1) : number);
}

static void split_if_crowded(cd_index *index)
{
    const size_t added = index->round_buckets + index->next_split;
    if (index->link_count <= LINKS_PER_BUCKET * added)
        return;
    if (added % SEGMENT_BUCKETS == 0 && !add_segment(index, added / SEGMENT_BUCKETS))
        return;
    for (tag_link *link = LIST_FIRST(bucket_at(index, index->next_split)), *next; link;
         link = next) {
        next = LIST_NEXT(link, chain);
        if ((uint64_t)link->hash & index->round_buckets) {
            LIST_REMOVE(link, chain);
            LIST_INSERT_HEAD(bucket_at(index, added), link, chain);
        }
    }
    if (++index->next_split == index->round_buckets) {
        index->round_buckets *= 2;
        index->next_split = 0;
    }
}

static void link_tags(cd_index *index, cd_index_entry *e, slice tags)
{
    for (size_t i = 0; i < e->link_count; i++) {
        tag_link *link = &e->links[i];
        link->hash = hash_tag(index, slice_word(&tags)) & (UINT64_MAX >> PLACE_BITS);
        link->place = i & (CD_INDEX_MAX_TAGS - 1);
        LIST_INSERT_HEAD(bucket_of(index, link->hash), link, chain);
        index->usage.without_tags += link->hash == EVERY_TAG_HASH;
        index->link_count++;
        split_if_crowded(index);
    }
}

static size_t entry_bytes(size_t link_count, size_t url_len)
{
    return sizeof(cd_index_entry) + link_count * sizeof(tag_link) + url_len;
}

cd_index_entry *cd_index_add(cd_index *index, const cd_copy *copy, void *owner)
{
    slice url = cd_copy_url(copy);
    url.len = MIN(url.len, (size_t)MAX_URL_BYTES);
    slice tags = copy->tags;
    size_t count = 0;
    for (slice rest = tags; rest.len > 0 && slice_word(&rest).len > 0;)
        count++;
    if (count > CD_INDEX_MAX_TAGS || (count > 0 && index->usage.bytes > index->max_bytes)) {
        tags = slice_of(CD_EVERY_TAG);
        count = 1;
    }
    cd_index_entry *e = calloc(1, entry_bytes(count, url.len));
    if (!e)
        return NULL;
    e->owner = owner;
    e->link_count = count & (2 * CD_INDEX_MAX_TAGS - 1);
    e->url_len = url.len & MAX_URL_BYTES;
    e->path_at = (url.len - cd_url_split(url).path.len) & MAX_URL_BYTES;
    if (url.len > 0)
        memcpy(e->links + count, url.at, url.len);
    cd_index_set_fetch(e, copy->fetch);
    tree_insert(index, e);
    link_tags(index, e, tags);
    index->usage.entries++;
    index->usage.bytes += entry_bytes(count, url.len) + MALLOC_OVERHEAD_BYTES;
    return e;
}

void cd_index_remove(cd_index *index, cd_index_entry *entry)
{
    if (!entry)
        return;
    for (tag_link *link = entry->links; link < entry->links + entry->link_count; link++) {
        if (index->next_link == link)
            index->next_link = LIST_NEXT(link, chain);
        index->usage.without_tags -= link->hash == EVERY_TAG_HASH;
        LIST_REMOVE(link, chain);
    }
    tree_remove(index, entry);
    index->link_count -= entry->link_count;
    index->usage.entries--;
    index->usage.bytes -= entry_bytes(entry->link_count, entry->url_len) + MALLOC_OVERHEAD_BYTES;
    free(entry);
}

/* Visiting. */

/* Whether neither this path nor any later one can match. */
static bool is_past(const cd_purge *purge, slice wanted, slice path)
{
    if (path.len < wanted.len || memcmp(path.at, wanted.at, wanted.len) != 0)
        return true;
    return purge->kind == CD_PURGE_URL && path.len > wanted.len &&
           (unsigned char)path.at[wanted.len] > '#';
}

static size_t visit_paths(cd_index *index, const cd_purge *purge, cd_index_visitor *visit,
                          void *context)
{
    const slice wanted = purge->text.len > 0 ? cd_url_split(purge->text).path : slice_of("");
    size_t count = 0;
    for (cd_index_entry *e = first_from(index, wanted), *next;
         e && !is_past(purge, wanted, path_of(e)); e = next) {
        next = successor_of(e);
        if (cd_purge_covers(purge, &(cd_copy){cd_index_url(e), .fetch = cd_index_fetch(e)})) {
            count++;
            visit(context, e);
        }
    }
    return count;
}

static int compare_hashes(const void *a, const void *b)
{
    const uint64_t x = *(const uint64_t *)a;
    const uint64_t y = *(const uint64_t *)b;
    return (x > y) - (x < y);
}

/* An entry with several of the wanted tags is visited through the first. */
static bool is_first_wanted(const cd_index *index, size_t wanted_count, const tag_link *link)
{
    for (const tag_link *other = link - link->place; other < link; other++) {
        const uint64_t hash = other->hash;
        if (bsearch(&hash, index->wanted, wanted_count, sizeof hash, compare_hashes))
            return false;
    }
    return true;
}

static size_t visit_tags(cd_index *index, const cd_purge *purge, cd_index_visitor *visit,
                         void *context)
{
    size_t wanted_count = 0;
    index->wanted[wanted_count++] = EVERY_TAG_HASH;
    for (slice rest = slice_trim(purge->text); rest.len > 0 && wanted_count < MAX_WANTED;)
        index->wanted[wanted_count++] = hash_tag(index, slice_word(&rest));
    qsort(index->wanted, wanted_count, sizeof *index->wanted, compare_hashes);

    size_t count = 0;
    for (size_t i = 0; i < wanted_count; i++) {
        const uint64_t hash = index->wanted[i];
        if (i > 0 && hash == index->wanted[i - 1])
            continue;
        for (tag_link *link = LIST_FIRST(bucket_of(index, hash)); link; link = index->next_link) {
            index->next_link = LIST_NEXT(link, chain);
            if (link->hash != hash || !is_first_wanted(index, wanted_count, link))
                continue;
            void *e = (char *)(link - link->place) - offsetof(cd_index_entry, links);
            if (cd_purge_is_after(purge, cd_index_fetch(e))) {
                count++;
                visit(context, e);
            }
        }
    }
    return count;
}

size_t cd_index_visit(cd_index *index, const cd_purge *purge, cd_index_visitor *visit,
                      void *context)
{
    if (purge->kind == CD_PURGE_BAN)
        return 0;
    if (purge->kind == CD_PURGE_TAG)
        return visit_tags(index, purge, visit, context);
    return visit_paths(index, purge, visit, context);
}
