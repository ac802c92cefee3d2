#include "plugin/nginx/cache/misses.h"

enum {
    MAX_RUNS = 1 << 15,
    FIRST_FILE_MS = 60000, /* nginx's default wait for an origin's headers */
    FURTHER_FILES_MS = 2000,
};

/* Misses on one URL that overlap. A file does not say which of them it is from. */
typedef struct miss_run {
    cd_lru_entry entry;
    cd_moment began;
    uint32_t open;
    bool has_file;
    bool to_sibling; /* any of them */
} miss_run;

void nginx_misses_init(nginx_misses *misses, uint64_t seed)
{
    cd_lru_init(&misses->runs, sizeof(miss_run), seed);
}

void nginx_misses_free(nginx_misses *misses)
{
    cd_lru_free(&misses->runs);
}

/* Not every miss leaves a file: under proxy_cache_lock, all but one become hits. */
static bool is_over(const miss_run *run, cd_moment now)
{
    return now / 1000 - run->entry.used_ms >= (run->has_file ? FURTHER_FILES_MS : FIRST_FILE_MS);
}

void nginx_misses_begin(nginx_misses *misses, const cd_key *url, bool to_sibling, cd_moment now)
{
    miss_run *run = cd_lru_find(&misses->runs, cd_shorten(url));
    if (run && is_over(run, now))
        cd_lru_remove(&misses->runs, run);
    run = cd_lru_use(&misses->runs, cd_shorten(url), now / 1000);
    if (!run)
        return;
    if (run->open == 0)
        run->began = now;
    run->open++;
    run->to_sibling |= to_sibling;
    cd_lru_trim(&misses->runs, MAX_RUNS);
}

static void close_one(nginx_misses *misses, miss_run *run)
{
    run->open--;
    if (run->open == 0)
        cd_lru_remove(&misses->runs, run);
}

void nginx_misses_abandon(nginx_misses *misses, const cd_key *url)
{
    miss_run *run = cd_lru_find(&misses->runs, cd_shorten(url));
    if (run)
        close_one(misses, run);
}

cd_moment nginx_misses_end(nginx_misses *misses, const cd_key *url, nginx_arrival file,
                           cd_moment now)
{
    miss_run *run = cd_lru_find(&misses->runs, cd_shorten(url));
    if (!run || file.began_by < run->began)
        return 0;
    /* A copy that seems older than a purge is purged again, which could keep a run going for ever.
     */
    const bool is_long = run->has_file && (now - run->began) / 1000 >= FURTHER_FILES_MS;
    const bool is_siblings = run->to_sibling && file.may_be_siblings;
    const cd_moment began = is_long || is_siblings ? 0 : run->began;
    run->has_file = true;
    cd_lru_use(&misses->runs, run->entry.key, now / 1000);
    close_one(misses, run);
    return began;
}

bool nginx_misses_was_anonymous(const nginx_misses *misses, cd_fetch_id fetch)
{
    return !fetch.inherited &&
           misses->with_credentials < cd_moment_before(fetch.began, FIRST_FILE_MS);
}
