/*
 * What the index of copies costs: index-cost OBJECTS. It prints a line of JSON. Each object has
 * three tags, and each purge removes 1,000 objects that are scattered over the heap.
 */
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "digest/purge/index.h"

enum { PURGED = 1000, ROUNDS = 21, MIN_OBJECTS = 2 * ROUNDS * PURGED, TEXT_BYTES = 128 };

static double cpu_us(void)
{
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return 1e6 * (double)now.tv_sec + (double)now.tv_nsec / 1e3;
}

static size_t heap_bytes(void)
{
    const struct mallinfo2 heap = mallinfo2();
    return heap.uordblks + heap.hblkhd;
}

/* Returns the bytes of the URLs. */
static size_t fill(cd_index *index, size_t groups)
{
    size_t url_bytes = 0;
    for (size_t i = 0; i < groups * PURGED; i++) {
        char url[TEXT_BYTES];
        char tags[TEXT_BYTES];
        snprintf(url, sizeof url, "https://example.org/section-%zu/item-%zu", i % groups, i);
        snprintf(tags, sizeof tags, "site section-%zu item-%zu", i % groups, i);
        const cd_copy copy = {slice_of(url), .tags = slice_of(tags), .fetch.began = 1};
        if (!cd_index_add(index, &copy, NULL))
            abort();
        url_bytes += copy.name.len;
    }
    return url_bytes;
}

static void remove_entry(void *index, cd_index_entry *entry)
{
    cd_index_remove(index, entry);
}

static int compare_times(const void *a, const void *b)
{
    const double x = *(const double *)a;
    const double y = *(const double *)b;
    return (x > y) - (x < y);
}

static double median_purge_us(cd_index *index, cd_purge_kind kind, unsigned first_group)
{
    double times_us[ROUNDS];
    for (unsigned i = 0; i < ROUNDS; i++) {
        char text[TEXT_BYTES];
        snprintf(text, sizeof text, kind == CD_PURGE_TAG ? "section-%u" : "/section-%u/",
                 first_group + 2 * i);
        const cd_purge purge = {.kind = kind, .text = slice_of(text), .moment = 2};
        const double began_us = cpu_us();
        if (cd_index_visit(index, &purge, remove_entry, index) != PURGED)
            abort();
        times_us[i] = cpu_us() - began_us;
    }
    qsort(times_us, ROUNDS, sizeof *times_us, compare_times);
    return times_us[ROUNDS / 2];
}

int main(int argc, char **argv)
{
    uint64_t objects;
    if (argc != 2 || !slice_to_uint(slice_of(argv[1]), 10, &objects) || objects < MIN_OBJECTS) {
        fprintf(stderr, "usage: index-cost OBJECTS, of which there are at least %d\n", MIN_OBJECTS);
        return 2;
    }
    const size_t empty_bytes = heap_bytes();
    cd_index *index = cd_index_new(1, CD_INDEX_DEFAULT_BYTES);
    if (!index)
        abort();
    const size_t url_bytes = fill(index, objects / PURGED);
    const double bytes_per_object =
        (double)(heap_bytes() - empty_bytes - url_bytes) / (double)cd_index_describe(index).entries;
    const double tag_us = median_purge_us(index, CD_PURGE_TAG, 0);
    const double prefix_us = median_purge_us(index, CD_PURGE_PREFIX, 1);
    printf("{\"bytes_per_object\": %.1f, \"tag_us\": %.1f, \"prefix_us\": %.1f}\n",
           bytes_per_object, tag_us, prefix_us);
    cd_index_free(index);
    return 0;
}
