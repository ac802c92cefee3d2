#include "digest/replay/sim/peak.h"

enum { SECOND_MS = 1000, WARM_UP_PARTS = 10 };

void peak_free(peak_meter *meter)
{
    cd_buf_free(&meter->maxima);
}

void peak_start_second(peak_meter *meter, uint64_t now_ms)
{
    const counted_second *maxima = (const void *)meter->maxima.data;
    size_t count = meter->maxima.len / sizeof *maxima;
    while (count > 0 && maxima[count - 1].fetches <= meter->current.fetches)
        count--;
    meter->maxima.len = count * sizeof *maxima;
    cd_buf_put(&meter->maxima, &meter->current, sizeof meter->current);
    meter->current.fetches = 0;
    meter->second_end_ms = now_ms - now_ms % SECOND_MS + SECOND_MS;
}

bool peak_finish(peak_meter *meter, uint64_t requests, uint64_t *peak)
{
    peak_start_second(meter, meter->second_end_ms);
    const counted_second *maxima = (const void *)meter->maxima.data;
    *peak = 0;
    for (size_t i = 0; *peak == 0 && i < meter->maxima.len / sizeof *maxima; i++)
        if (maxima[i].last_request > requests / WARM_UP_PARTS)
            *peak = maxima[i].fetches;
    return !meter->maxima.failed;
}
