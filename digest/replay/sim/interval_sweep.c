#include "digest/replay/sim/interval_sweep.h"

#include <math.h>
#include <stdlib.h>

#include "digest/cab/cab.h"
#include "digest/cab/counting.h"
#include "digest/core/assert.h"
#include "digest/core/wire.h"

enum { SATURATED = 15, COUNTER_BITS = 4, PREFETCH_AHEAD = 4 };

typedef uint64_t interval_set;

/* One bit of the filter. */
typedef struct cell {
    interval_set wrong; /* just after it last changed; corrected by each interval's next update */
    uint64_t state;     /* the number of the request that changed it, and below that its counter */
} cell;

/* A count for each interval. Sets are queued and counted in bulk; empty sets are dropped. */
typedef struct interval_counts {
    interval_set queue[UINT8_MAX];
    unsigned queued;
    unsigned in_bytes; /* sets that have been added to `bytes` */
    uint64_t bytes[8]; /* count i is byte i / 8 of word i % 8: eight additions count any set */
    uint64_t totals[MAX_INTERVALS];
} interval_counts;

typedef struct interval_state {
    uint64_t flips_before; /* `flips`, less twice its `undone`, at its last update */
    double segment_bits;
    double sent_bits;
    uint64_t messages;
    double worst_segment_bits;
} interval_state;

struct interval_sweep {
    sweep_params params;
    const single_cache *caches;
    uint32_t hashes;
    double bits_per_flip;
    cd_counting *size_model; /* an empty filter of this size, to estimate patch sizes */
    cell *cells;

    /* Rings over request numbers, longer than any interval. */
    uint64_t ring_mask;
    interval_set *updated_since;
    interval_set *due_at;

    interval_set running;
    uint64_t segment_end;
    uint64_t hits;
    uint64_t flips;
    interval_counts undone; /* flips that reversed one that had not yet been sent */
    interval_counts false_positives;
    interval_counts false_negatives;
    interval_state each[MAX_INTERVALS];
};

/* Excludes the sets that are still queued. */
static uint64_t count_of(const interval_counts *c, unsigned i)
{
    return c->totals[i] + (c->bytes[i % 8] >> i / 8 * 8 & UINT8_MAX);
}

static void count_queue(interval_counts *c)
{
    if (c->in_bytes + c->queued > UINT8_MAX) {
        for (unsigned i = 0; i < MAX_INTERVALS; i++)
            c->totals[i] = count_of(c, i);
        memset(c->bytes, 0, sizeof c->bytes);
        c->in_bytes = 0;
    }
    for (unsigned n = 0; n < c->queued; n++) {
        const interval_set set = c->queue[n];
#pragma GCC unroll 8
        for (unsigned word = 0; word < 8; word++)
            c->bytes[word] += set >> word & UINT64_C(0x0101010101010101);
    }
    c->in_bytes += c->queued;
    c->queued = 0;
}

static inline void count_in(interval_counts *c, interval_set set)
{
    c->queue[c->queued] = set;
    c->queued += set != 0;
    if (c->queued == COUNT_OF(c->queue))
        count_queue(c);
}

interval_sweep *sweep_new(const sweep_params *params, const single_cache *caches)
{
    CD_ASSERT(params->count > 0 && params->count <= MAX_INTERVALS);
    interval_sweep *s = calloc(1, sizeof *s);
    if (!s)
        return NULL;
    s->params = *params;
    s->caches = caches;
    s->hashes = cd_cab_hashes(params->size_bits, (uint32_t)caches->shape.capacity.amount);
    s->bits_per_flip = log2(params->size_bits);
    s->running = UINT64_MAX >> (MAX_INTERVALS - params->count);
    s->segment_end = params->segment_requests;
    while (s->ring_mask < params->intervals[params->count - 1])
        s->ring_mask = 2 * s->ring_mask + 1;
    s->size_model = cd_counting_new(params->size_bits, s->hashes);
    s->cells = calloc(params->size_bits, sizeof *s->cells);
    s->updated_since = calloc(s->ring_mask + 1, sizeof(interval_set));
    s->due_at = calloc(s->ring_mask + 1, sizeof(interval_set));
    if (!s->size_model || !s->cells || !s->updated_since || !s->due_at) {
        sweep_free(s);
        return NULL;
    }
    for (unsigned i = 0; i < params->count; i++)
        s->due_at[params->intervals[i]] |= UINT64_C(1) << i;
    return s;
}

void sweep_free(interval_sweep *s)
{
    if (!s)
        return;
    cd_counting_free(s->size_model);
    free(s->cells);
    free(s->updated_since);
    free(s->due_at);
    free(s);
}

/* Flips are unpredictable, so this code selects by masks to avoid branch mispredictions. */
static inline uint64_t all_if(bool condition)
{
    return -(uint64_t)condition;
}

static inline cell *cell_of(const interval_sweep *s, const cd_key *key, uint32_t i)
{
    return &s->cells[cd_bloom_position(key, i, s->params.size_bits)];
}

static inline interval_set still_wrong(const interval_sweep *s, const cell *c, uint64_t now)
{
    const uint64_t changed_at = c->state >> COUNTER_BITS;
    return c->wrong & ~s->updated_since[changed_at & s->ring_mask] &
           all_if(now - changed_at <= s->ring_mask);
}

static interval_set test(const interval_sweep *s, cd_key key, uint64_t now)
{
    interval_set yes = UINT64_MAX;
    for (uint32_t i = 0; i < s->hashes; i++) {
        const cell *c = cell_of(s, &key, i);
        yes &= all_if((c->state & SATURATED) != 0) ^ still_wrong(s, c, now);
    }
    return yes;
}

__attribute__((always_inline)) static inline void change(interval_sweep *s, cd_key key,
                                                         uint64_t now, bool adding)
{
    for (uint32_t i = 0, hashes = s->hashes; i < hashes; i++) {
        cell *c = cell_of(s, &key, i);
        const uint64_t counter = c->state & SATURATED;
        if (counter == SATURATED)
            continue;
        CD_ASSERT(adding || counter > 0);
        const uint64_t flip = all_if(counter == (adding ? 0 : 1));
        const interval_set wrong = still_wrong(s, c, now);
        c->wrong = wrong ^ flip;
        c->state = now << COUNTER_BITS | (adding ? counter + 1 : counter - 1);
        s->flips += flip & 1;
        count_in(&s->undone, wrong & flip & s->running);
    }
}

/* The paper's rule picks a patch or a full digest, as in the engine. */
static double update_bits(const interval_sweep *s, uint32_t flips)
{
    const double size_bits = s->params.size_bits;
    const double patch_bits = flips * s->bits_per_flip;
    if (!s->params.on_wire || flips == 0)
        return patch_bits < size_bits ? patch_bits : size_bits;
    if (patch_bits >= size_bits)
        return 32 * ceil(size_bits / 32) + 8 * (CD_WIRE_FULL_FRAMING_BYTES + CD_BLOOM_HEADER_BYTES);
    const double body_bits = cd_counting_patch_bits(s->size_model, flips);
    return body_bits + 8.0 * (double)cd_wire_patch_framing_bytes((size_t)(body_bits / 8));
}

static void update(interval_sweep *s, unsigned i, uint64_t now)
{
    interval_state *own = &s->each[i];
    const interval_set bit = UINT64_C(1) << i;
    const uint64_t interval = s->params.intervals[i];
    count_queue(&s->undone);
    const uint64_t flips = s->flips - 2 * count_of(&s->undone, i);
    own->segment_bits += update_bits(s, (uint32_t)(flips - own->flips_before));
    own->messages += flips != own->flips_before;
    own->flips_before = flips;
    if (own->segment_bits > s->params.segment_limit_bits)
        s->running &= ~bit;

    const uint64_t ring_mask = s->ring_mask;
    for (uint64_t number = now - interval + 1; number <= now; number++)
        s->updated_since[number & ring_mask] |= bit;
    s->due_at[(now + interval) & ring_mask] |= bit;
}

static void end_segment(interval_sweep *s)
{
    for (interval_state *own = s->each; own < s->each + s->params.count; own++) {
        own->sent_bits += own->segment_bits;
        own->worst_segment_bits = fmax(own->worst_segment_bits, own->segment_bits);
        own->segment_bits = 0;
    }
    s->segment_end += s->params.segment_requests;
}

static void play(interval_sweep *s, const cursor *m)
{
    const uint64_t now = m->number;
    s->updated_since[now & s->ring_mask] = 0;
    for (uint32_t i = 0; i < m->event->expirations; i++)
        change(s, m->expired[i], now, false);
    const interval_set yes = test(s, m->request->key, now);
    s->hits += m->event->hit;
    count_in(m->event->hit ? &s->false_negatives : &s->false_positives,
             yes ^ all_if(m->event->hit));
    for (uint32_t i = 0; i < m->event->evictions; i++)
        change(s, cursor_evicted(m)[i], now, false);
    if (m->event->admitted)
        change(s, m->request->key, now, true);

    interval_set due = s->due_at[now & s->ring_mask] & s->running;
    s->due_at[now & s->ring_mask] = 0;
    for (; due; due &= due - 1)
        update(s, (unsigned)__builtin_ctzll(due), now);
    if (now == s->segment_end)
        end_segment(s);
}

static void prefetch(const interval_sweep *s, const cursor *m)
{
    for (uint32_t i = 0; i < s->hashes; i++) {
        __builtin_prefetch(cell_of(s, &m->request->key, i));
        if (m->event->evictions)
            __builtin_prefetch(cell_of(s, cursor_evicted(m), i));
    }
}

bool sweep_step(void *self, unsigned slot, cd_error *err)
{
    (void)err;
    interval_sweep *s = self;
    const event_batch *events = &s->caches->slots[slot];
    cursor ahead = cursor_first(events);
    for (cursor m = ahead; s->running && cursor_valid(&m, events); cursor_advance(&m)) {
        for (; ahead.number <= m.number + PREFETCH_AHEAD && cursor_valid(&ahead, events);
             cursor_advance(&ahead))
            prefetch(s, &ahead);
        play(s, &m);
    }
    count_queue(&s->false_positives);
    count_queue(&s->false_negatives);
    return true;
}

sweep_result sweep_result_at(const interval_sweep *s, unsigned i)
{
    return (sweep_result){.dropped_out = !(s->running >> i & 1),
                          .size_bits = s->params.size_bits,
                          .hashes = s->hashes,
                          .interval = s->params.intervals[i],
                          .hits = s->hits,
                          .false_positives = count_of(&s->false_positives, i),
                          .false_negatives = count_of(&s->false_negatives, i),
                          .messages = s->each[i].messages,
                          .sent_bits = s->each[i].sent_bits + s->each[i].segment_bits,
                          .worst_segment_bytes_per_request = s->each[i].worst_segment_bits / 8 /
                                                             (double)s->params.segment_requests};
}
