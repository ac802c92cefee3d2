#include "plugin/nginx/module_feed/workers.h"

#include <inttypes.h>

typedef struct worker {
    module_link *link;
    uint64_t announced;
    uint64_t seen;
} worker;

static worker *first_of(const nginx_workers *workers)
{
    return (worker *)(void *)workers->list.data;
}

static size_t count_of(const nginx_workers *workers)
{
    return workers->list.len / sizeof(worker);
}

static worker *find(const nginx_workers *workers, const module_link *link)
{
    for (size_t i = 0; i < count_of(workers); i++)
        if (first_of(workers)[i].link == link)
            return &first_of(workers)[i];
    return NULL;
}

void nginx_workers_free(nginx_workers *workers)
{
    cd_buf_free(&workers->list);
}

void nginx_workers_take_seen(nginx_workers *workers, module_link *link, slice number)
{
    worker *w = find(workers, link);
    uint64_t seen;
    if (!slice_to_uint(number, 10, &seen))
        return;
    workers->list.failed = false; /* there may be memory by now */
    if (w)
        w->seen = seen;
    else
        cd_buf_put(&workers->list, &(worker){link}, sizeof(worker));
}

void nginx_workers_remove(nginx_workers *workers, const module_link *link)
{
    worker *w = find(workers, link);
    if (!w)
        return;
    workers->list.len -= sizeof *w;
    memmove(w, w + 1, workers->list.len - (size_t)(w - first_of(workers)) * sizeof *w);
}

void nginx_workers_announce(nginx_workers *workers, uint64_t number)
{
    char line[32];
    snprintf(line, sizeof line, "sync %" PRIu64, number);
    for (size_t i = 0; i < count_of(workers); i++) {
        worker *w = &first_of(workers)[i];
        w->announced = number;
        w->link->send(w->link, line);
    }
}

uint64_t nginx_workers_seen(const nginx_workers *workers)
{
    uint64_t seen = UINT64_MAX;
    for (size_t i = 0; i < count_of(workers); i++) {
        const worker *w = &first_of(workers)[i];
        if (w->seen < w->announced && w->seen < seen)
            seen = w->seen;
    }
    return seen;
}

/* The newest worker has the zones of the newest configuration. */
bool nginx_workers_ask(void *workers, const nginx_zone *zone, const cd_key *name, uint32_t used)
{
    if (count_of(workers) == 0)
        return false;
    char file[sizeof "/" + CD_KEY_HEX_LEN];
    char line[NGINX_MAX_ZONE_LEN + sizeof file + 32];
    nginx_put_file_name(file, name);
    snprintf(line, sizeof line, "why-gone %s %s %" PRIu32, zone->name, file + 1, used);
    module_link *link = first_of(workers)[count_of(workers) - 1].link;
    link->send(link, line);
    return true;
}
