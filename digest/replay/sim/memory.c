#include "digest/replay/sim/memory.h"

#include <limits.h>
#include <math.h>
#include <stdlib.h>
#include <sys/resource.h>

#include "digest/util/table.h"

/* Bytes for each object of a cache's capacity. */
enum {
    STORE_BYTES = 64,     /* these two only as the cache fills */
    PUBLISHER_BYTES = 50, /* its key set, and a digest of any kind */
    BLOOM_BYTES = 2,      /* cab's smallest filter, with its counters and copies */
    SKETCH_BYTES = 16,
    BEST_STATIC_BYTES = 2200,
    STALENESS_BYTES = 480,
};

#define HOURLY_BYTES_PER_BIT 0.75
#define USABLE_SHARE 0.95

/* The number after `prefix` on a line of a kernel's file, or `otherwise`. */
static double read_number(const char *path, const char *prefix, double otherwise)
{
    double number = otherwise;
    FILE *file = fopen(path, "r");
    for (char line[256]; file && fgets(line, sizeof line, file);) {
        if (strncmp(line, prefix, strlen(prefix)) != 0)
            continue;
        char *end;
        const double parsed = strtod(line + strlen(prefix), &end);
        if (end != line + strlen(prefix))
            number = parsed;
        break;
    }
    if (file)
        fclose(file);
    return number;
}

/* The least limit of this process's cgroup and of those above it. */
static double cgroup_limit_bytes(void)
{
    char group[PATH_MAX] = "";
    FILE *file = fopen("/proc/self/cgroup", "r");
    while (file && fgets(group, sizeof group, file) && strncmp(group, "0::/", 4) != 0)
        continue;
    if (file)
        fclose(file);
    if (strncmp(group, "0::/", 4) != 0)
        return HUGE_VAL;
    double limit = HUGE_VAL;
    for (char *end = group + strcspn(group, "\n"); end; end = strrchr(group, '/')) {
        char path[PATH_MAX + 32];
        *end = '\0';
        snprintf(path, sizeof path, "/sys/fs/cgroup%s/memory.max", group + 3);
        limit = fmin(limit, read_number(path, "", HUGE_VAL));
    }
    return limit;
}

static double available_bytes(void)
{
    const double kilobytes = read_number("/proc/meminfo", "MemAvailable:", HUGE_VAL) +
                             read_number("/proc/meminfo", "SwapFree:", 0);
    double bytes = fmin(1024 * kilobytes, cgroup_limit_bytes());
    struct rlimit limit;
    if (getrlimit(RLIMIT_AS, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY)
        bytes = fmin(bytes, (double)limit.rlim_cur);
    return bytes;
}

static double cache_bytes(const scenario *sc, bool full)
{
    return (full ? STORE_BYTES : 0) + (sc->caches.policy == &policy_tinylfu ? SKETCH_BYTES : 0);
}

static double digest_bytes(const sim_config *config, const result *r, bool full)
{
    if (r->strategy->method == BY_GRID)
        return BEST_STATIC_BYTES;
    if (r->strategy->digest == &hourly_digest)
        return HOURLY_BYTES_PER_BIT * config->hourly_bits;
    if (r->strategy->digest != &engine_digest)
        return 0;
    if (full)
        return PUBLISHER_BYTES;
    return strcmp(r->name, "cab") == 0 ? BLOOM_BYTES : 0;
}

/* With the caches empty or full. Those that are sized in bytes are left out. */
static double planned_bytes(const sim_results *sim, bool full)
{
    double sum = 0;
    for (const result *r = sim->results; r < sim->results + sim->result_count; r++) {
        const mesh_shape *caches = &r->scenario->caches;
        const bool is_first = r == sim->results || r[-1].scenario != r->scenario;
        double each = digest_bytes(sim->config, r, full);
        if (is_first || caches->nodes > 1) /* a single cache serves all the strategies */
            each += cache_bytes(r->scenario, full);
        if (is_first && caches->nodes == 1 && sim->config->staleness)
            each += STALENESS_BYTES;
        if (!caches->capacity.in_bytes)
            sum += each * caches->nodes * (double)caches->capacity.amount;
    }
    return sum;
}

void memory_explain(const memory_guard *guard, cd_error *err)
{
    static const char fix[] = "Lower --capacity or --nodes, or name fewer in --strategy";
    const sim_results *sim = guard->sim;
    const label available = label_bytes(guard->available_bytes);
    uint64_t objects = 0;
    for (const scenario *sc = sim->scenarios; sc < sim->scenarios + sim->scenario_count; sc++)
        if (!sc->caches.capacity.in_bytes && sc->caches.capacity.amount > objects)
            objects = sc->caches.capacity.amount;
    if (objects == 0)
        cd_error_set(err, CD_NO_MEMORY, "the run outgrew the %s of memory that it may use. %s",
                     available.text, fix);
    else
        cd_error_set(err, CD_NO_MEMORY,
                     "the run does not fit in %s of memory: with full caches of %s objects it "
                     "needs about %s. %s. A capacity in bytes ends in B, as in 200MB",
                     available.text, label_count(objects).text,
                     label_bytes(planned_bytes(sim, true)).text, fix);
}

bool memory_check_plan(memory_guard *guard, const sim_results *sim, cd_error *err)
{
    *guard = (memory_guard){sim, available_bytes()};
    if (planned_bytes(sim, false) > guard->available_bytes)
        return CD_FAIL_MEMORY(err);
    return true;
}

bool memory_step(void *self, unsigned slot, cd_error *err)
{
    (void)slot;
    const memory_guard *guard = self;
    struct rusage usage;
    if (getrusage(RUSAGE_SELF, &usage) == 0 &&
        1024 * (double)usage.ru_maxrss > USABLE_SHARE * guard->available_bytes)
        return CD_FAIL_MEMORY(err);
    return true;
}
