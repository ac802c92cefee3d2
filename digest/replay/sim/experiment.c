#include "digest/replay/sim/experiment.h"

#include <stdlib.h>

#include "digest/replay/sim/grid.h"
#include "digest/replay/sim/plan.h"
#include "digest/replay/sim/run.h"

/* Caches of one shape, shared by all the results that need them. */
typedef struct mesh_stage {
    mesh *caches;
    size_t stage;
    const mesh_shape *shape; /* in a scenario, which outlives the mesh */
    grid staleness;
} mesh_stage;

/* How one result is found: by a run, or by a grid. */
typedef struct job {
    run *run;
    grid grid;
} job;

typedef struct experiment {
    sim_results *sim;
    request_stream stream;
    pipeline pipeline;
    mesh_stage *meshes;
    size_t mesh_count;
    job *jobs; /* one for each result */
} experiment;

static bool same_shape(const mesh_shape *a, const mesh_shape *b)
{
    return a->policy == b->policy && a->capacity.amount == b->capacity.amount &&
           a->capacity.in_bytes == b->capacity.in_bytes && a->nodes == b->nodes &&
           a->spread == b->spread && a->hashed == b->hashed;
}

static mesh_stage *find_mesh(const experiment *e, const mesh_shape *shape)
{
    for (size_t i = 0; i < e->mesh_count; i++)
        if (same_shape(&e->meshes[i].caches->shape, shape))
            return &e->meshes[i];
    return NULL;
}

/* NULL when out of memory. */
static mesh_stage *mesh_for(experiment *e, const scenario *sc, bool hashed)
{
    mesh_shape shape = sc->caches;
    shape.hashed = hashed;
    mesh_stage *s = find_mesh(e, &shape);
    if (s)
        return s;
    mesh *caches = mesh_new(&shape, &e->stream);
    if (!caches)
        return NULL;
    s = &e->meshes[e->mesh_count++];
    *s = (mesh_stage){caches, pipeline_add(&e->pipeline, PIPELINE_ROOT, mesh_step, caches),
                      &sc->caches};
    return s;
}

/* Adds the grid for best-static at `budget_bytes`, or, if that is 0, for the staleness table. */
static bool add_grid(experiment *e, const mesh_stage *s, grid *g, double budget_bytes,
                     cd_error *err)
{
    const bool on_wire = !config_uses_model(e->sim->config);
    bool planned;
    if (budget_bytes > 0)
        planned = grid_plan_best_static(g, s->caches, budget_bytes, on_wire);
    else
        planned = grid_plan_staleness(g, s->caches, on_wire);
    if (!planned)
        return CD_FAIL(err, CD_NO_MEMORY,
                       "out of memory for a grid of filters; lower --capacity or raise --budget");
    for (size_t i = 0; i < g->count; i++)
        pipeline_add(&e->pipeline, s->stage, sweep_step, g->parts[i]);
    return true;
}

static bool start_scenario(experiment *e, const scenario *sc, cd_error *err)
{
    mesh_stage *s = mesh_for(e, sc, false);
    if (!s)
        return CD_FAIL_MEMORY(err);
    if (!e->sim->config->staleness || !sc->requested || s->staleness.count > 0)
        return true;
    return add_grid(e, s, &s->staleness, 0, err);
}

static bool start_job(experiment *e, job *j, result *r, cd_error *err)
{
    const mesh_stage *s = mesh_for(e, r->scenario, r->strategy->method == BY_HASHING);
    if (!s)
        return CD_FAIL_MEMORY(err);
    if (r->strategy->method == BY_GRID)
        return add_grid(e, s, &j->grid, r->budget_bytes, err);
    if (!run_new(e->sim->config, r, s->caches, &j->run, err))
        return false;
    pipeline_add(&e->pipeline, s->stage, run_step, j->run);
    return true;
}

static bool start(experiment *e, cd_error *err)
{
    sim_results *sim = e->sim;
    if (!stream_open(&e->stream, sim->config, err))
        return false;
    if (!plan_make(sim, &e->stream, err))
        return false;
    e->meshes = calloc(2 * sim->scenario_count, sizeof *e->meshes);
    e->jobs = calloc(sim->result_count, sizeof *e->jobs);
    if (!e->meshes || !e->jobs)
        return CD_FAIL_MEMORY(err);
    pipeline_add(&e->pipeline, PIPELINE_ROOT, stream_step, &e->stream);
    for (size_t i = 0; i < sim->scenario_count; i++)
        if (!start_scenario(e, &sim->scenarios[i], err))
            return false;
    for (size_t i = 0; i < sim->result_count; i++)
        if (!start_job(e, &e->jobs[i], &sim->results[i], err))
            return false;
    return true;
}

static bool collect_result(const job *j, result *r, const trace_summary *log, cd_error *err)
{
    if (j->run)
        run_finish(j->run);
    else if (!grid_choose_best(&j->grid, log->requests, r))
        return CD_FAIL(err, CD_INVALID,
                       "no static configuration keeps to %g bytes a request; raise --budget",
                       r->budget_bytes);
    if (r->timeline.failed)
        return CD_FAIL_MEMORY(err);
    const outcomes *c = &r->counts;
    const double requests = (double)log->requests;
    const double penalty = r->scenario->miss_penalty;
    const unsigned nodes = r->scenario->caches.nodes;
    r->cost = ((double)c->queries + penalty * (double)c->origin_fetches) / requests;
    r->excess = excess_of(r->scenario, c->false_positives, c->false_negatives) / requests;
    r->bytes_per_request = r->sent.bytes / requests;
    r->peering_bytes = r->sent.bytes * (nodes > 1 ? nodes - 1 : 1);
    if (r->sent.worst_segment_bytes_per_request <= 0)
        r->sent.worst_segment_bytes_per_request = r->bytes_per_request;
    return true;
}

static bool collect_results(experiment *e, cd_error *err)
{
    sim_results *sim = e->sim;
    sim->trace = *stream_summary(&e->stream);
    sim->file_requests = e->stream.file_requests;
    e->stream.file_requests = NULL;
    if (sim->trace.requests == 0)
        return CD_FAIL(err, CD_INVALID, "there is no usable request");
    for (scenario *sc = sim->scenarios; sc < sim->scenarios + sim->scenario_count; sc++) {
        const mesh *caches = find_mesh(e, &sc->caches)->caches;
        sc->filled = caches->evictions > 0;
        sc->busiest_share = mesh_busiest_share(caches);
    }
    for (size_t i = 0; i < sim->result_count; i++)
        if (!collect_result(&e->jobs[i], &sim->results[i], &sim->trace, err))
            return false;
    sim->staleness = calloc(e->mesh_count + 1, sizeof *sim->staleness);
    if (!sim->staleness)
        return CD_FAIL_MEMORY(err);
    for (const mesh_stage *s = e->meshes; s < e->meshes + e->mesh_count; s++)
        if (s->staleness.count > 0)
            sim->staleness[sim->staleness_count++] =
                grid_staleness(&s->staleness, s->shape, sim->trace.requests);
    return true;
}

static void stop(experiment *e)
{
    for (size_t i = 0; e->jobs && i < e->sim->result_count; i++) {
        run_free(e->jobs[i].run);
        grid_free(&e->jobs[i].grid);
    }
    for (size_t i = 0; i < e->mesh_count; i++) {
        grid_free(&e->meshes[i].staleness);
        mesh_free(e->meshes[i].caches);
    }
    free(e->jobs);
    free(e->meshes);
    pipeline_free(&e->pipeline);
    stream_close(&e->stream);
}

bool experiment_run(const sim_config *config, sim_results *sim, cd_error *err)
{
    *sim = (sim_results){.config = config};
    experiment e = {.sim = sim};
    bool ok = start(&e, err);
    if (ok)
        ok = pipeline_run(&e.pipeline, &e.stream.exhausted, config->threads, err);
    if (ok)
        ok = collect_results(&e, err);
    stop(&e);
    return ok;
}

void sim_results_free(sim_results *sim)
{
    for (size_t i = 0; i < sim->result_count; i++)
        cd_buf_free(&sim->results[i].timeline);
    free(sim->results);
    free(sim->scenarios);
    free(sim->staleness);
    free(sim->file_requests);
}
