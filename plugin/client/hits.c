#include "plugin/client/hits.h"

#include <pthread.h>

#include "digest/util/clock.h"
#include "plugin/client/copies.h"

enum { HIT_SLOTS = 4096, HIT_OBJECTS = 1 << 14, HIT_NAME_BYTES = 1 << 20 };
enum { FEW_HITS = 64, PERIOD_MS = 200 };

typedef struct hit_batch {
    size_t hits;
    size_t count; /* of objects */
    size_t names_len;
    uint16_t slots[HIT_SLOTS]; /* by hash: the latest object, which may be past `count` */
    struct {
        uint64_t hash;
        uint32_t hits;
    } objects[HIT_OBJECTS];
    char names[HIT_NAME_BYTES]; /* theirs, in order, each with a NUL */
} hit_batch;

/* One is filled while the other is sent. */
static hit_batch batches[2];
static size_t filling;
static uint64_t sent_ms;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

bool hits_repeat(uint64_t hash)
{
    pthread_mutex_lock(&lock);
    hit_batch *b = &batches[filling];
    const size_t i = b->slots[hash % HIT_SLOTS];
    const bool is_known = i < b->count && b->objects[i].hash == hash;
    b->objects[i].hits += is_known;
    b->hits++;
    pthread_mutex_unlock(&lock);
    return is_known;
}

void hits_add(uint64_t hash, const char *name)
{
    const size_t size = strlen(name) + 1;
    pthread_mutex_lock(&lock);
    hit_batch *b = &batches[filling];
    if (b->count < HIT_OBJECTS && b->names_len + size <= HIT_NAME_BYTES) {
        b->slots[hash % HIT_SLOTS] = (uint16_t)b->count;
        b->objects[b->count].hash = hash;
        b->objects[b->count++].hits = 1;
        memcpy(b->names + b->names_len, name, size);
        b->names_len += size;
    }
    pthread_mutex_unlock(&lock);
}

void hits_send(peerd_client *client)
{
    pthread_mutex_lock(&lock);
    hit_batch *b = &batches[filling];
    const bool is_due = b->hits <= FEW_HITS || clock_now_ms() >= sent_ms + PERIOD_MS ||
                        b->count >= HIT_OBJECTS / 4 || b->names_len >= HIT_NAME_BYTES / 4;
    filling ^= is_due;
    pthread_mutex_unlock(&lock);
    if (!is_due)
        return;
    const char *name = b->names;
    for (size_t i = 0; i < b->count; i++, name += strlen(name) + 1)
        peerd_hits(client, name, b->objects[i].hits);
    b->hits = b->count = b->names_len = 0;
    sent_ms = clock_now_ms();
}
