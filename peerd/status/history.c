#include "peerd/status/history.h"

#include <stdlib.h>
#include <time.h>

/* A sample a second at first, thinning out to one every 256 s, which is a day and a half. */
enum { SAMPLES = 512, FIRST_PERIOD_MS = 1000, LAST_PERIOD_MS = 256000 };

typedef struct sample {
    time_t time;
    uint64_t objects;
    cd_tuning tuning;
    cd_tally total;
    double budget_bytes;
} sample;

struct history {
    sample samples[SAMPLES];
    size_t count;
    uint64_t period_ms;
    uint64_t due_ms;
};

history *history_new(void)
{
    history *h = calloc(1, sizeof *h);
    if (h)
        h->period_ms = FIRST_PERIOD_MS;
    return h;
}

static void make_room(history *h)
{
    if (h->period_ms == LAST_PERIOD_MS) {
        memmove(h->samples, h->samples + 1, --h->count * sizeof *h->samples);
        return;
    }
    h->period_ms *= 2;
    h->count /= 2;
    for (size_t i = 0; i < h->count; i++)
        h->samples[i] = h->samples[2 * i];
}

void history_tick(history *h, const node *n)
{
    if (uv_now(&n->loop) < h->due_ms)
        return;
    if (h->count == SAMPLES)
        make_room(h);
    const cd_publisher_status p = cd_publisher_describe(n->publisher);
    h->samples[h->count++] =
        (sample){time(NULL), p.objects, p.tuning, p.total, n->config.live.budget_bytes};
    h->due_ms = uv_now(&n->loop) + h->period_ms;
}

json_t *history_json(const history *h)
{
    json_t *samples = json_array();
    for (const sample *s = h->samples; s < h->samples + h->count; s++)
        json_array_append_new(
            samples,
            json_pack("{sI sI sI sI si sI sI sI sf sf sf}", "time", (json_int_t)s->time, "objects",
                      (json_int_t)s->objects, "size_bits", (json_int_t)s->tuning.size_bits,
                      "interval", (json_int_t)s->tuning.interval, "mode", (int)s->tuning.mode,
                      "requests", (json_int_t)s->total.requests, "false_positives",
                      (json_int_t)s->total.false_positives, "false_negatives",
                      (json_int_t)s->total.false_negatives, "sent_bytes", s->total.sent_bits / 8,
                      "idle_bytes", s->total.idle_bits / 8, "budget", s->budget_bytes));
    return samples;
}
