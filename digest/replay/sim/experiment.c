#include "digest/replay/sim/experiment.h"

#include <stdlib.h>

#include "digest/replay/sim/grid.h"
#include "digest/replay/sim/memory.h"
#include "digest/replay/sim/mesh.h"
#include "digest/replay/sim/plan.h"
#include "digest/replay/sim/single_run.h"

/* A single cache of one shape, shared by all the results that need it. */
typedef struct cache_stage {
    single_cache *cache;
    size_t stage;
    const mesh_shape *shape; /* in a scenario, which outlives the cache */
    grid staleness;
} cache_stage;

/* How one result is found: by one of these three. */
typedef struct job {
    mesh *mesh;
    single_run *run;
    grid grid;
} job;

typedef struct experiment {
    sim_results *sim;
    request_stream stream;
    memory_guard memory;
    pipeline pipeline;
    cache_stage *caches;
    size_t cache_count;
    job *jobs; /* one for each result */
} experiment;

static cache_stage *find_cache(const experiment *e, const mesh_shape *shape)
{
    for (cache_stage *s = e->caches; s < e->caches + e->cache_count; s++)
        if (s->shape->policy == shape->policy &&
            s->shape->capacity.amount == shape->capacity.amount &&
            s->shape->capacity.in_bytes == shape->capacity.in_bytes)
            return s;
    return NULL;
}

/* Adds the grid for best-static at `budget_bytes`, or, if that is 0, for the staleness table. */
static bool add_grid(experiment *e, const cache_stage *s, grid *g, double budget_bytes,
                     cd_error *err)
{
    const bool on_wire = !config_uses_model(e->sim->config);
    bool planned;
    if (budget_bytes > 0)
        planned = grid_plan_best_static(g, s->cache, budget_bytes, on_wire);
    else
        planned = grid_plan_staleness(g, s->cache, on_wire);
    if (!planned)
        return CD_FAIL(err, CD_TOO_LARGE,
                       "out of memory for a grid of filters; lower --capacity or raise --budget");
    for (size_t i = 0; i < g->count; i++)
        pipeline_add(&e->pipeline, s->stage, sweep_step, g->parts[i]);
    return true;
}

static bool start_scenario(experiment *e, const scenario *sc, cd_error *err)
{
    if (sc->caches.nodes > 1 || find_cache(e, &sc->caches))
        return true;
    single_cache *made = single_cache_new(&sc->caches, &e->stream);
    if (!made)
        return CD_FAIL_MEMORY(err);
    cache_stage *s = &e->caches[e->cache_count++];
    *s = (cache_stage){made, pipeline_add(&e->pipeline, PIPELINE_ROOT, single_cache_step, made),
                       &sc->caches};
    if (!e->sim->config->staleness)
        return true;
    return add_grid(e, s, &s->staleness, 0, err);
}

static bool start_job(experiment *e, job *j, result *r, cd_error *err)
{
    if (r->scenario->caches.nodes > 1) {
        if (!mesh_new(r, &e->stream, &j->mesh, err))
            return false;
        pipeline_add(&e->pipeline, PIPELINE_ROOT, mesh_step, j->mesh);
        return true;
    }
    const cache_stage *s = find_cache(e, &r->scenario->caches);
    if (r->strategy->method == BY_GRID)
        return add_grid(e, s, &j->grid, r->budget_bytes, err);
    if (!single_run_new(r, s->cache, &j->run, err))
        return false;
    pipeline_add(&e->pipeline, s->stage, single_run_step, j->run);
    return true;
}

static bool start(experiment *e, cd_error *err)
{
    sim_results *sim = e->sim;
    if (!stream_open(&e->stream, sim->config, err))
        return false;
    if (!plan_make(sim, &e->stream, err))
        return false;
    if (!memory_check_plan(&e->memory, sim, err))
        return false;
    e->caches = calloc(sim->scenario_count, sizeof *e->caches);
    e->jobs = calloc(sim->result_count, sizeof *e->jobs);
    if (!e->caches || !e->jobs)
        return CD_FAIL_MEMORY(err);
    pipeline_add(&e->pipeline, PIPELINE_ROOT, stream_step, &e->stream);
    pipeline_add(&e->pipeline, PIPELINE_ROOT, memory_step, &e->memory);
    for (size_t i = 0; i < sim->scenario_count; i++)
        if (!start_scenario(e, &sim->scenarios[i], err))
            return false;
    for (size_t i = 0; i < sim->result_count; i++)
        if (!start_job(e, &e->jobs[i], &sim->results[i], err))
            return false;
    return true;
}

static bool finish_job(const experiment *e, const job *j, result *r, cd_error *err)
{
    const uint64_t requests = e->sim->trace.requests;
    if (j->mesh)
        return mesh_finish(j->mesh, err);
    r->filled = find_cache(e, &r->scenario->caches)->cache->filled;
    if (j->run)
        return single_run_finish(j->run, requests, err);
    if (!grid_choose_best(&j->grid, requests, r))
        return CD_FAIL(err, CD_INVALID,
                       "no static configuration keeps to %g bytes a request; raise --budget",
                       r->budget_bytes);
    return true;
}

static bool collect_result(const experiment *e, const job *j, result *r, cd_error *err)
{
    if (!finish_job(e, j, r, err))
        return false;
    if (r->timeline.failed)
        return CD_FAIL_MEMORY(err);
    const outcomes *c = &r->counts;
    const double requests = (double)e->sim->trace.requests;
    const double penalty = r->scenario->miss_penalty;
    const unsigned nodes = r->scenario->caches.nodes;
    r->cost = ((double)c->queries + penalty * (double)c->origin_fetches) / requests;
    r->excess = excess_of(r->scenario, c->false_positives, c->false_negatives) / requests;
    r->bytes_per_request = r->sent.bytes / requests;
    r->messages_per_request = (double)r->sent.messages / requests;
    r->peering_bytes = r->sent.bytes * (nodes > 1 ? nodes - 1 : 1);
    if (r->sent.worst_segment_bytes_per_request <= 0)
        r->sent.worst_segment_bytes_per_request = r->bytes_per_request;
    return true;
}

static bool collect_results(experiment *e, cd_error *err)
{
    sim_results *sim = e->sim;
    sim->trace = *stream_summary(&e->stream);
    sim->census = e->stream.census.totals;
    if (sim->census.objects > sim->trace.requests) /* an estimate */
        sim->census.objects = sim->trace.requests;
    sim->file_requests = e->stream.file_requests;
    e->stream.file_requests = NULL;
    if (sim->trace.requests == 0)
        return CD_FAIL(err, CD_INVALID, "there is no usable request");
    for (size_t i = 0; i < sim->result_count; i++)
        if (!collect_result(e, &e->jobs[i], &sim->results[i], err))
            return false;
    sim->staleness = calloc(e->cache_count + 1, sizeof *sim->staleness);
    if (!sim->staleness)
        return CD_FAIL_MEMORY(err);
    for (const cache_stage *s = e->caches; s < e->caches + e->cache_count; s++)
        if (s->staleness.count > 0)
            sim->staleness[sim->staleness_count++] =
                grid_staleness(&s->staleness, s->shape, sim->trace.requests);
    return true;
}

static void stop(experiment *e)
{
    for (size_t i = 0; e->jobs && i < e->sim->result_count; i++) {
        mesh_free(e->jobs[i].mesh);
        single_run_free(e->jobs[i].run);
        grid_free(&e->jobs[i].grid);
    }
    for (size_t i = 0; i < e->cache_count; i++) {
        grid_free(&e->caches[i].staleness);
        single_cache_free(e->caches[i].cache);
    }
    free(e->jobs);
    free(e->caches);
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
    if (!ok && err->code == CD_NO_MEMORY && e.memory.sim)
        memory_explain(&e.memory, err);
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
