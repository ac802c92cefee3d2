#include "digest/replay/experiment.h"

#include <stdlib.h>

#include "digest/replay/grid.h"
#include "digest/replay/plan.h"
#include "digest/replay/run.h"

/* Caches of one shape, shared by all the results that need them. */
typedef struct site {
    mesh *caches;
    size_t stage;
    const mesh_shape *shape; /* in a scene, which outlives the mesh */
    grid staleness;
} site;

/* How one result is found: by a run, or by a grid. */
typedef struct job {
    run *run;
    grid grid;
} job;

typedef struct experiment {
    findings *found;
    intake intake;
    pipeline pipeline;
    site *sites;
    size_t site_count;
    job *jobs; /* one for each result */
} experiment;

static bool same_shape(const mesh_shape *a, const mesh_shape *b)
{
    return a->policy == b->policy && a->capacity.amount == b->capacity.amount &&
           a->capacity.in_bytes == b->capacity.in_bytes && a->nodes == b->nodes &&
           a->spread == b->spread && a->hashed == b->hashed;
}

static site *find_site(const experiment *e, const mesh_shape *shape)
{
    for (size_t i = 0; i < e->site_count; i++)
        if (same_shape(&e->sites[i].caches->shape, shape))
            return &e->sites[i];
    return NULL;
}

/* NULL when out of memory. */
static site *site_for(experiment *e, const scene *sc, bool hashed)
{
    mesh_shape shape = sc->caches;
    shape.hashed = hashed;
    site *s = find_site(e, &shape);
    if (s)
        return s;
    mesh *caches = mesh_new(&shape, &e->intake);
    if (!caches)
        return NULL;
    s = &e->sites[e->site_count++];
    *s = (site){caches, pipeline_add(&e->pipeline, PIPELINE_ROOT, mesh_step, caches), &sc->caches};
    return s;
}

static bool add_grid(experiment *e, const site *s, const grid *g, bool planned, cd_error *err)
{
    if (!planned)
        return CD_FAIL(err, CD_NO_MEMORY,
                       "out of memory for a grid of filters; lower --capacity or raise --budget");
    for (size_t i = 0; i < g->count; i++)
        pipeline_add(&e->pipeline, s->stage, lanes_step, g->parts[i]);
    return true;
}

static bool start_scene(experiment *e, const scene *sc, cd_error *err)
{
    const replay_settings *settings = e->found->settings;
    site *s = site_for(e, sc, false);
    if (!s)
        return CD_FAIL_MEMORY(err);
    if (!settings->staleness || !sc->asked || s->staleness.count > 0)
        return true;
    const bool on_wire = !settings_use_model(settings);
    return add_grid(e, s, &s->staleness, grid_plan_staleness(&s->staleness, s->caches, on_wire),
                    err);
}

static bool start_job(experiment *e, job *j, result *r, cd_error *err)
{
    const replay_settings *settings = e->found->settings;
    const site *s = site_for(e, r->scene, r->strategy->method == BY_HASHING);
    if (!s)
        return CD_FAIL_MEMORY(err);
    if (r->strategy->method == BY_GRID) {
        const bool on_wire = !settings_use_model(settings);
        return add_grid(e, s, &j->grid,
                        grid_plan_best_static(&j->grid, s->caches, r->budget_bytes, on_wire), err);
    }
    if (!(j->run = run_new(settings, r, s->caches, err)))
        return false;
    pipeline_add(&e->pipeline, s->stage, run_step, j->run);
    return true;
}

static bool start(experiment *e, cd_error *err)
{
    findings *found = e->found;
    e->sites = calloc(2 * found->scene_count, sizeof *e->sites);
    e->jobs = calloc(found->result_count, sizeof *e->jobs);
    if (!e->sites || !e->jobs)
        return CD_FAIL_MEMORY(err);
    pipeline_add(&e->pipeline, PIPELINE_ROOT, intake_step, &e->intake);
    for (size_t i = 0; i < found->scene_count; i++)
        if (!start_scene(e, &found->scenes[i], err))
            return false;
    for (size_t i = 0; i < found->result_count; i++)
        if (!start_job(e, &e->jobs[i], &found->results[i], err))
            return false;
    return true;
}

static bool conclude_job(const job *j, result *r, const trace_summary *log, cd_error *err)
{
    if (j->run)
        run_finish(j->run);
    else if (!grid_choose_best(&j->grid, log->requests, r))
        return CD_FAIL(err, CD_INVALID,
                       "no static configuration keeps to %g bytes a request; raise --budget",
                       r->budget_bytes);
    const outcomes *c = &r->counts;
    const double requests = (double)log->requests;
    const double penalty = r->scene->miss_penalty;
    const unsigned nodes = r->scene->caches.nodes;
    r->cost = ((double)c->asks + penalty * (double)c->origin_fetches) / requests;
    r->excess = excess_of(r->scene, c->false_positives, c->false_negatives) / requests;
    r->bytes_per_request = r->sent.bytes / requests;
    r->peering_bytes = r->sent.bytes * (nodes > 1 ? nodes - 1 : 1);
    if (r->sent.worst_segment_bytes_per_request <= 0)
        r->sent.worst_segment_bytes_per_request = r->bytes_per_request;
    return !r->timeline.failed || CD_FAIL_MEMORY(err);
}

static bool conclude(experiment *e, cd_error *err)
{
    findings *found = e->found;
    found->trace = *intake_summary(&e->intake);
    found->file_requests = e->intake.file_requests;
    e->intake.file_requests = NULL;
    if (found->trace.requests == 0)
        return CD_FAIL(err, CD_INVALID, "there is no usable request");
    for (scene *sc = found->scenes; sc < found->scenes + found->scene_count; sc++) {
        const mesh *caches = find_site(e, &sc->caches)->caches;
        sc->filled = caches->evictions > 0;
        sc->busiest_share = mesh_busiest_share(caches);
    }
    for (size_t i = 0; i < found->result_count; i++)
        if (!conclude_job(&e->jobs[i], &found->results[i], &found->trace, err))
            return false;
    if (!(found->staleness = calloc(e->site_count + 1, sizeof *found->staleness)))
        return CD_FAIL_MEMORY(err);
    for (const site *s = e->sites; s < e->sites + e->site_count; s++)
        if (s->staleness.count > 0)
            found->staleness[found->staleness_count++] =
                grid_staleness(&s->staleness, s->shape, found->trace.requests);
    return true;
}

static void stop(experiment *e)
{
    for (size_t i = 0; e->jobs && i < e->found->result_count; i++) {
        run_free(e->jobs[i].run);
        grid_free(&e->jobs[i].grid);
    }
    for (size_t i = 0; i < e->site_count; i++) {
        grid_free(&e->sites[i].staleness);
        mesh_free(e->sites[i].caches);
    }
    free(e->jobs);
    free(e->sites);
    pipeline_free(&e->pipeline);
    intake_close(&e->intake);
}

bool experiment_run(const replay_settings *settings, findings *found, cd_error *err)
{
    *found = (findings){.settings = settings};
    experiment e = {.found = found};
    const bool ok = intake_open(&e.intake, settings, err) && plan_make(found, &e.intake, err) &&
                    start(&e, err) &&
                    pipeline_run(&e.pipeline, &e.intake.exhausted, settings->threads, err) &&
                    conclude(&e, err);
    stop(&e);
    return ok;
}

void findings_free(findings *found)
{
    for (size_t i = 0; i < found->result_count; i++)
        cd_buf_free(&found->results[i].timeline);
    free(found->results);
    free(found->scenes);
    free(found->staleness);
    free(found->file_requests);
}
