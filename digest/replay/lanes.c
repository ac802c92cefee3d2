#include "digest/replay/lanes.h"

#include <math.h>
#include <stdlib.h>

#include "digest/cab/cab.h"
#include "digest/cab/counting.h"
#include "digest/core/wire.h"

enum { SATURATED = 15, COUNTER_BITS = 4, PREFETCH_AHEAD = 4 };

typedef uint64_t lane_set;

/* One bit of the filter. */
typedef struct cell {
    lane_set wrong; /* just after it last changed; each lane's next update has put it right */
    uint64_t state; /* the number of the request that changed it, and below that its counter */
} cell;

/* A count for each lane. Sets to count wait in a queue, where the many empty ones take no place. */
typedef struct lane_counts {
    lane_set queue[UINT8_MAX];
    unsigned queued;
    unsigned in_bytes; /* sets that have been added to `bytes` */
    uint64_t bytes[8]; /* lane i is byte i / 8 of word i % 8, so eight additions count any set */
    uint64_t totals[MAX_LANES];
} lane_counts;

typedef struct lane {
    uint64_t flips_before; /* `flips`, less twice its `undone`, at its last update */
    double segment_bits;
    double sent_bits;
    double worst_segment_bits;
} lane;

struct lanes {
    lanes_terms terms;
    const mesh *caches;
    uint32_t hashes;
    double flip_price_bits;
    cd_counting *pricer; /* an empty filter of this size, which knows what a patch would take */
    cell *cells;

    /* Rings over request numbers, longer than any interval. */
    uint64_t ring_mask;
    lane_set *updated_since;
    lane_set *due_at;

    lane_set running;
    uint64_t segment_end;
    uint64_t hits;
    uint64_t flips;
    lane_counts undone; /* flips that took back one that readers had not yet been told of */
    lane_counts false_positives;
    lane_counts false_negatives;
    lane each[MAX_LANES];
};

/* Leaves out the queue. */
static uint64_t count_of(const lane_counts *c, unsigned i)
{
    return c->totals[i] + (c->bytes[i % 8] >> i / 8 * 8 & UINT8_MAX);
}

static void count_queue(lane_counts *c)
{
    if (c->in_bytes + c->queued > UINT8_MAX) {
        for (unsigned i = 0; i < MAX_LANES; i++)
            c->totals[i] = count_of(c, i);
        memset(c->bytes, 0, sizeof c->bytes);
        c->in_bytes = 0;
    }
    for (unsigned n = 0; n < c->queued; n++) {
        const lane_set set = c->queue[n];
#pragma GCC unroll 8
        for (unsigned word = 0; word < 8; word++)
            c->bytes[word] += set >> word & UINT64_C(0x0101010101010101);
    }
    c->in_bytes += c->queued;
    c->queued = 0;
}

static inline void count_in(lane_counts *c, lane_set set)
{
    c->queue[c->queued] = set;
    c->queued += set != 0;
    if (c->queued == COUNT_OF(c->queue))
        count_queue(c);
}

lanes *lanes_new(const lanes_terms *terms, const mesh *caches)
{
    lanes *l = calloc(1, sizeof *l);
    if (!l)
        return NULL;
    l->terms = *terms;
    l->caches = caches;
    l->hashes = cd_cab_hashes(terms->size_bits, (uint32_t)caches->shape.capacity.amount);
    l->flip_price_bits = log2(terms->size_bits);
    l->running = UINT64_MAX >> (MAX_LANES - terms->count);
    l->segment_end = terms->segment_requests;
    while (l->ring_mask < terms->intervals[terms->count - 1])
        l->ring_mask = 2 * l->ring_mask + 1;
    l->pricer = cd_counting_new(terms->size_bits, l->hashes);
    l->cells = calloc(terms->size_bits, sizeof *l->cells);
    l->updated_since = calloc(l->ring_mask + 1, sizeof(lane_set));
    l->due_at = calloc(l->ring_mask + 1, sizeof(lane_set));
    if (!l->pricer || !l->cells || !l->updated_since || !l->due_at) {
        lanes_free(l);
        return NULL;
    }
    for (unsigned i = 0; i < terms->count; i++)
        l->due_at[terms->intervals[i]] |= UINT64_C(1) << i;
    return l;
}

void lanes_free(lanes *l)
{
    if (!l)
        return;
    cd_counting_free(l->pricer);
    free(l->cells);
    free(l->updated_since);
    free(l->due_at);
    free(l);
}

/* Whether a bit flips is a coin toss, so what follows selects by masks and not by branches. */
static inline uint64_t all_if(bool condition)
{
    return -(uint64_t)condition;
}

static inline cell *cell_of(const lanes *l, const cd_key *key, uint32_t i)
{
    return &l->cells[cd_bloom_position(key, i, l->terms.size_bits)];
}

static inline lane_set still_wrong(const lanes *l, const cell *c, uint64_t now)
{
    const uint64_t changed_at = c->state >> COUNTER_BITS;
    return c->wrong & ~l->updated_since[changed_at & l->ring_mask] &
           all_if(now - changed_at <= l->ring_mask);
}

static lane_set test(const lanes *l, cd_key key, uint64_t now)
{
    lane_set yes = UINT64_MAX;
    for (uint32_t i = 0; i < l->hashes; i++) {
        const cell *c = cell_of(l, &key, i);
        yes &= all_if((c->state & SATURATED) != 0) ^ still_wrong(l, c, now);
    }
    return yes;
}

__attribute__((always_inline)) static inline void change(lanes *l, cd_key key, uint64_t now,
                                                         bool adding)
{
    for (uint32_t i = 0, hashes = l->hashes; i < hashes; i++) {
        cell *c = cell_of(l, &key, i);
        const uint64_t counter = c->state & SATURATED;
        if (counter == SATURATED)
            continue;
        const uint64_t flip = all_if(counter == (adding ? 0 : 1));
        const lane_set wrong = still_wrong(l, c, now);
        c->wrong = wrong ^ flip;
        c->state = now << COUNTER_BITS | (adding ? counter + 1 : counter - 1);
        l->flips += flip & 1;
        count_in(&l->undone, wrong & flip & l->running);
    }
}

/* The paper's rule picks a patch or a full digest, as in the engine. */
static double price_bits(const lanes *l, uint32_t flips)
{
    const double size_bits = l->terms.size_bits;
    const double patch_bits = flips * l->flip_price_bits;
    if (!l->terms.on_wire || flips == 0)
        return patch_bits < size_bits ? patch_bits : size_bits;
    if (patch_bits >= size_bits)
        return 32 * ceil(size_bits / 32) + 8 * (CD_WIRE_FULL_FRAMING_BYTES + CD_BLOOM_HEADER_BYTES);
    const double body_bits = cd_counting_patch_bits(l->pricer, flips);
    return body_bits + 8.0 * (double)cd_wire_patch_framing_bytes((size_t)(body_bits / 8));
}

static void update(lanes *l, unsigned i, uint64_t now)
{
    lane *own = &l->each[i];
    const lane_set bit = UINT64_C(1) << i;
    const uint64_t interval = l->terms.intervals[i];
    count_queue(&l->undone);
    const uint64_t flips = l->flips - 2 * count_of(&l->undone, i);
    own->segment_bits += price_bits(l, (uint32_t)(flips - own->flips_before));
    own->flips_before = flips;
    if (own->segment_bits > l->terms.segment_limit_bits)
        l->running &= ~bit;

    const uint64_t ring_mask = l->ring_mask;
    for (uint64_t number = now - interval + 1; number <= now; number++)
        l->updated_since[number & ring_mask] |= bit;
    l->due_at[(now + interval) & ring_mask] |= bit;
}

static void end_segment(lanes *l)
{
    for (lane *own = l->each; own < l->each + l->terms.count; own++) {
        own->sent_bits += own->segment_bits;
        own->worst_segment_bits = fmax(own->worst_segment_bits, own->segment_bits);
        own->segment_bits = 0;
    }
    l->segment_end += l->terms.segment_requests;
}

static void play(lanes *l, const moment *m)
{
    const uint64_t now = m->number;
    l->updated_since[now & l->ring_mask] = 0;
    const lane_set yes = test(l, m->request->key, now);
    l->hits += m->event->hit;
    count_in(m->event->hit ? &l->false_negatives : &l->false_positives,
             yes ^ all_if(m->event->hit));
    for (uint32_t i = 0; i < m->event->evictions; i++)
        change(l, m->victims[i], now, false);
    if (m->event->admitted)
        change(l, m->request->key, now, true);

    lane_set due = l->due_at[now & l->ring_mask] & l->running;
    l->due_at[now & l->ring_mask] = 0;
    for (; due; due &= due - 1)
        update(l, (unsigned)__builtin_ctzll(due), now);
    if (now == l->segment_end)
        end_segment(l);
}

static void prefetch(const lanes *l, const moment *m)
{
    for (uint32_t i = 0; i < l->hashes; i++) {
        __builtin_prefetch(cell_of(l, &m->request->key, i));
        if (m->event->evictions)
            __builtin_prefetch(cell_of(l, m->victims, i));
    }
}

bool lanes_step(void *self, unsigned slot, cd_error *err)
{
    (void)err;
    lanes *l = self;
    const event_batch *events = &l->caches->slots[slot];
    moment ahead = moment_first(events);
    for (moment m = ahead; l->running && moment_within(&m, events); moment_advance(&m)) {
        for (; ahead.number <= m.number + PREFETCH_AHEAD && moment_within(&ahead, events);
             moment_advance(&ahead))
            prefetch(l, &ahead);
        play(l, &m);
    }
    count_queue(&l->false_positives);
    count_queue(&l->false_negatives);
    return true;
}

const lanes_terms *lanes_terms_of(const lanes *l)
{
    return &l->terms;
}

lane_outcome lanes_outcome(const lanes *l, unsigned i)
{
    return (lane_outcome){.dropped_out = !(l->running >> i & 1),
                          .hits = l->hits,
                          .false_positives = count_of(&l->false_positives, i),
                          .false_negatives = count_of(&l->false_negatives, i),
                          .sent_bits = l->each[i].sent_bits + l->each[i].segment_bits,
                          .worst_segment_bits = l->each[i].worst_segment_bits};
}
