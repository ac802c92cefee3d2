#include "peerd/status/history.h"

#include "digest/util/clock.h"
#include "peerd/node/events.h"

/* A sample a second at first, thinning out to one every 256 s, which covers a day and a half. */
enum { FIRST_PERIOD_MS = 1000, MAX_DOUBLINGS = 8 };

static void make_room(history *h)
{
    if (h->doublings == MAX_DOUBLINGS) {
        h->count--;
        memmove(h->samples, h->samples + 1, h->count * sizeof *h->samples);
        return;
    }
    h->doublings++;
    h->count /= 2;
    for (size_t i = 0; i < h->count; i++)
        h->samples[i] = h->samples[2 * i];
}

void history_tick(history *h, const node *n)
{
    if (uv_now(n->loop) < h->due_ms)
        return;
    if (h->count == HISTORY_SAMPLES)
        make_room(h);
    const cd_publisher_status p = cd_publisher_describe(n->publisher);
    const double budget_bytes = n->config->live.budget_bytes;
    h->samples[h->count++] =
        (history_sample){clock_unix_s(),           p.objects,   p.tuning, p.total, budget_bytes,
                         n->savings.served_misses, node_hits(n)};
    h->due_ms = uv_now(n->loop) + ((uint64_t)FIRST_PERIOD_MS << h->doublings);
}

json_t *history_json(const history *h)
{
    json_t *samples = json_array();
    for (const history_sample *s = h->samples; s < h->samples + h->count; s++)
        json_array_append_new(
            samples,
            json_pack("{sI sI sI sI si sI sI sI sf sf sf sI sI}", "time", (json_int_t)s->time,
                      "objects", (json_int_t)s->objects, "size_bits",
                      (json_int_t)s->tuning.size_bits, "interval", (json_int_t)s->tuning.interval,
                      "mode", (int)s->tuning.mode, "requests", (json_int_t)s->total.requests,
                      "false_positives", (json_int_t)s->total.false_positives, "false_negatives",
                      (json_int_t)s->total.false_negatives, "sent_bytes", s->total.sent_bits / 8,
                      "idle_bytes", s->total.idle_bits / 8, "budget", s->budget_bytes, "hits",
                      (json_int_t)s->hits, "served_misses", (json_int_t)s->served_misses));
    return samples;
}
