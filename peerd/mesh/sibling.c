#include "peerd/mesh/sibling.h"

#include <math.h>
#include <stdlib.h>
#include <sys/param.h>

enum { MISSED_POLLS = 2, FIRST_BACKOFF_MS = 5000, MAX_BACKOFF_MS = 300000 };

static uint64_t now_ms(const sibling *s)
{
    return uv_now(s->mesh->loop);
}

static bool is_recent(const sibling *s, uint64_t heard_ms)
{
    const live_config *live = &s->mesh->config->live;
    const double limit_s = live->silence_s + (s->spec.foreign ? MISSED_POLLS * live->poll_s : 0);
    return heard_ms > 0 && (double)(now_ms(s) - heard_ms) < 1000 * limit_s;
}

const char *sibling_name(const sibling *s)
{
    return s->spec.discovered && s->has_unique_name ? s->profile.name : s->spec.name;
}

uint64_t sibling_heard_ms(const sibling *s)
{
    return sibling_wants_digest(s) ? s->transfer.heard_ms : s->channel_heard_ms;
}

bool sibling_is_live(const sibling *s)
{
    return is_recent(s, sibling_heard_ms(s)) && !s->paused && !s->is_self;
}

const char *sibling_state(const sibling *s)
{
    if (s->paused || s->is_self)
        return s->paused ? "paused" : "self";
    if (!sibling_is_live(s))
        return "down";
    return s->last_error.code == CD_OK ? "up" : "reconnecting";
}

bool sibling_is_in_another_zone(const sibling *s)
{
    const char *own = s->mesh->own_profile.zone;
    return own[0] && s->profile.zone[0] && strcmp(own, s->profile.zone) != 0;
}

bool sibling_wants_digest(const sibling *s)
{
    const config *c = s->mesh->config;
    if (!c->zone[0] || c->live.zone_cost <= c->miss_penalty || s->spec.foreign)
        return true;
    return s->introduced && !sibling_is_in_another_zone(s);
}

uint64_t sibling_id(const sibling *s)
{
    const uint64_t epoch = s->follower->describe(s).stamp.epoch;
    return epoch != 0 && sibling_wants_digest(s) ? epoch : s->introduced_id;
}

/* A restart may have changed its generation, so its digest is of no use before its new hello. */
bool sibling_shares(const sibling *s)
{
    const char *generation = s->mesh->own_profile.generation;
    const bool is_known = s->introduced && s->introduced_id == sibling_id(s);
    return s->rank.cost <= s->mesh->config->miss_penalty && (is_known || !generation[0]) &&
           strcmp(generation, s->profile.generation) == 0;
}

uint64_t sibling_backoff_left_ms(const sibling *s)
{
    return s->backoff_until_ms - MIN(s->backoff_until_ms, now_ms(s));
}

bool sibling_gives_copies(const sibling *s)
{
    return sibling_backoff_left_ms(s) == 0 && sibling_shares(s);
}

/* The fetches that were under way when it was backed off say nothing new. */
void sibling_back_off(sibling *s)
{
    if (sibling_backoff_left_ms(s) > 0)
        return;
    s->backoff_ms = MIN(MAX(2 * s->backoff_ms, FIRST_BACKOFF_MS), MAX_BACKOFF_MS);
    s->backoff_until_ms = now_ms(s) + s->backoff_ms;
    s->counters.backoffs++;
    log_say(LOG_LEVEL_WARNING, "sibling %s: its proxy is slow or unreachable; not asked for %u s",
            sibling_name(s), s->backoff_ms / 1000);
}

void sibling_end_backoff(sibling *s)
{
    if (sibling_backoff_left_ms(s) == 0)
        s->backoff_ms = 0;
}

bool sibling_is_verified(const sibling *s)
{
    if (s->mesh->config->live.secrets.count == 0 || s->spec.foreign)
        return true;
    return sibling_is_live(s) || (s->paused && s->transfer.heard_ms > 0);
}

bool sibling_sends_no_proofs(const sibling *s)
{
    return s->spec.foreign || (s->introduced && s->introduced_id == sibling_id(s) &&
                               !(s->profile.features & PEERD_PROOFS));
}

bool sibling_is_admitted_by_address(const sibling *s)
{
    return sibling_is_verified(s) &&
           (s->mesh->config->live.secrets.count == 0 || sibling_sends_no_proofs(s));
}

void sibling_reconfigure(sibling *s)
{
    const live_config *live = &s->mesh->config->live;
    s->rank.cost =
        sibling_is_in_another_zone(s) ? fmax(s->spec.cost, live->zone_cost) : s->spec.cost;
    s->keys = s->profile.version[0] ? secrets_proof_keys(&live->secrets, s->introduced_id)
                                    : (proof_keys){0};
}

bool sibling_introduce(sibling *s, uint64_t id, const node_profile *profile, uint64_t clock_ms)
{
    const bool is_news =
        !s->introduced || id != s->introduced_id || !profile_equal(profile, &s->profile);
    if (strcmp(profile->name, s->profile.name) != 0) {
        s->has_new_name = true;
        s->has_unique_name = false;
    }
    s->introduced = true;
    s->introduced_id = id;
    s->profile = *profile;
    s->clock_offset_ms = clock_ms - now_ms(s);
    s->is_self |= id == s->mesh->own_epoch;
    if (is_news)
        s->backoff_until_ms = s->backoff_ms = 0;
    sibling_reconfigure(s);
    if (!sibling_wants_digest(s))
        s->last_error.code = CD_OK;
    return is_news;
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

void sibling_note_fault(sibling *s, const transfer *t, bool was_stable)
{
    s->last_error = t->fault;
    s->fix = t->fix;
    s->counters.failures++;
    if (was_stable)
        s->failure_log = (log_limit){0};
    log_limited(&s->failure_log, LOG_LEVEL_WARNING, "sibling %s at %s: %s; retrying",
                sibling_name(s), s->spec.url, s->last_error.text);
    s->reported_down |= s->failure_log.withheld == 0;
}

static void failed(void *owner, bool was_stable)
{
    sibling *s = owner;
    sibling_note_fault(s, &s->transfer, was_stable);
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
    probe_init(&s->probe, context, &s->spec, &s->profile);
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
    probe_free(&s->probe);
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
        log_say(LOG_LEVEL_INFO, "sibling %s: following its digest", sibling_name(s));
    s->reported_down = false;
    s->transfer.heard_ms = now_ms(s);
    s->last_error.code = CD_OK;
}

void sibling_tick(sibling *s)
{
    if (!s->paused && sibling_wants_digest(s))
        transfer_tick(&s->transfer);
    else if (s->transfer.curl)
        transfer_reset(&s->transfer);
}
