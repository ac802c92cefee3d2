/*
 * The most origin fetches in one second. Simulated caches start empty, so the seconds that end
 * within the first tenth of the requests are left out.
 */
#ifndef REPLAY_PEAK_H
#define REPLAY_PEAK_H

#include "cabdigest/buf.h"

typedef struct counted_second {
    uint64_t fetches;
    uint64_t last_request; /* the number of the latest that had arrived */
} counted_second;

/* All zeros is a valid, empty value. */
typedef struct peak_meter {
    uint64_t second_end_ms;
    counted_second current;
    cd_buf maxima; /* the seconds that no later one has equalled, so at most the peak in number */
} peak_meter;

void peak_free(peak_meter *meter);
void peak_start_second(peak_meter *meter, uint64_t now_ms);

static inline void peak_count(peak_meter *meter, uint64_t now_ms, uint64_t request_number,
                              unsigned fetches)
{
    if (now_ms >= meter->second_end_ms)
        peak_start_second(meter, now_ms);
    meter->current.fetches += fetches;
    meter->current.last_request = request_number;
}

/* False if memory ran out at any time. */
bool peak_finish(peak_meter *meter, uint64_t requests, uint64_t *peak);

#endif
