#include "peerd/mesh/sibling.h"

#include <stdlib.h>

enum { MISSED_POLLS = 2 };

static uint64_t now_ms(const sibling *s)
{
    return uv_now(s->mesh->loop);
}

bool sibling_is_live(const sibling *s)
{
    const live_config *live = &s->mesh->config->live;
    const double limit_s = live->silence_s + (s->spec.foreign ? MISSED_POLLS * live->poll_s : 0);
    return s->transfer.heard_ms > 0 && !s->paused && !s->is_self &&
           (double)(now_ms(s) - s->transfer.heard_ms) < 1000 * limit_s;
}

const char *sibling_state(const sibling *s)
{
    if (s->paused || s->is_self)
        return s->paused ? "paused" : "self";
    if (!sibling_is_live(s))
        return "down";
    return s->last_error.code == CD_OK ? "up" : "reconnecting";
}

static bool prepare(void *owner)
{
    sibling *s = owner;
    return s->follower->prepare(s);
}

static bool receive(void *owner, slice bytes)
{
    sibling *s = owner;
    return s->follower->receive(s, bytes);
}

static bool finish(void *owner, long status, uint64_t *pause_ms)
{
    sibling *s = owner;
    return s->follower->finish(s, status, pause_ms);
}

static void disconnected(void *owner)
{
    sibling *s = owner;
    s->follower->disconnect(s);
}

static void failed(void *owner, bool was_stable)
{
    sibling *s = owner;
    s->last_error = s->transfer.fault;
    s->fix = s->transfer.fix;
    s->counters.failures++;
    if (was_stable)
        s->failure_log = (log_limit){0};
    log_limited(&s->failure_log, LOG_LEVEL_WARNING, "sibling %s at %s: %s; retrying", s->spec.name,
                s->spec.url, s->last_error.text);
    s->reported_down |= s->failure_log.withheld == 0;
}

static const transfer_handler handler = {prepare, receive, finish, disconnected, failed};

sibling *sibling_new(const mesh_context *context, const follower *how, const sibling_spec *spec)
{
    sibling *s = malloc(sizeof *s);
    if (!s)
        return NULL;
    *s = (sibling){.spec = *spec,
                   .rank.cost = spec->cost,
                   .rank_id = cd_rank_id(spec->name, strlen(spec->name)),
                   .added_ms = uv_now(context->loop),
                   .mesh = context,
                   .follower = how};
    transfer_init(&s->transfer, context, &s->spec, &handler, s);
    inquiry_init(&s->inquiry, context, &s->spec);
    s->copy = how->create(s);
    if (s->copy)
        return s;
    free(s);
    return NULL;
}

void sibling_free(sibling *s)
{
    transfer_reset(&s->transfer);
    inquiry_free(&s->inquiry);
    s->follower->destroy(s);
    free(s);
}

void sibling_reconnect(sibling *s)
{
    transfer_reset(&s->transfer);
}

void sibling_resync(sibling *s)
{
    sibling_reconnect(s);
    s->follower->want_full(s);
}

void sibling_pause(sibling *s)
{
    sibling_reconnect(s);
    s->paused = true;
}

void sibling_resume(sibling *s)
{
    s->paused = false; /* the pause left it due to connect */
}

void sibling_heard(sibling *s)
{
    if (s->reported_down || s->transfer.heard_ms == 0)
        log_say(LOG_LEVEL_INFO, "sibling %s: following its digest", s->spec.name);
    s->reported_down = false;
    s->transfer.heard_ms = now_ms(s);
    s->last_error.code = CD_OK;
}

void sibling_tick(sibling *s)
{
    if (!s->paused)
        transfer_tick(&s->transfer);
}
