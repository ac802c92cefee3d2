#include "plugin/nginx/module/arriving.h"

enum { SLOTS = 512, MAX_PATH_BYTES = 384, SLAB_OVERHEAD_BYTES = 512 << 10 };

typedef struct download_slot {
    uint64_t number; /* which gives its place */
    download_state state;
    ngx_pid_t worker;
    const ngx_http_file_cache_sh_t *zone; /* it keeps its address through reloads */
    cd_key name;
    cd_key variant;
    off_t body_bytes;
    char path[MAX_PATH_BYTES];
} download_slot;

/* Slots are used in turn, so one that has ended still says how for a good while. */
typedef struct download_table {
    uint64_t last_number;
    download_slot slots[SLOTS];
} download_table;

static ngx_int_t init_zone(ngx_shm_zone_t *zone, void *before_reload)
{
    zone->data = before_reload ? before_reload
                               : ngx_slab_calloc((void *)zone->shm.addr, sizeof(download_table));
    return zone->data ? NGX_OK : NGX_ERROR;
}

bool arriving_configure(ngx_conf_t *cf, main_settings *settings)
{
    static u_char text[] = "peerd_downloads";
    ngx_str_t name = {sizeof text - 1, text};
    settings->downloads = ngx_shared_memory_add(
        cf, &name, sizeof(download_table) + SLAB_OVERHEAD_BYTES, &ngx_http_peerd_module);
    if (settings->downloads)
        settings->downloads->init = init_zone;
    return settings->downloads != NULL;
}

static ngx_shmtx_t *mutex_of(const main_settings *settings)
{
    return &((ngx_slab_pool_t *)(void *)settings->downloads->shm.addr)->mutex;
}

static download_table *lock_table(const main_settings *settings)
{
    ngx_shmtx_lock(mutex_of(settings));
    return settings->downloads->data;
}

static download_state state_of(download_slot *slot)
{
    if (slot->state == DOWNLOAD_ARRIVING && kill(slot->worker, 0) != 0 && errno == ESRCH)
        slot->state = DOWNLOAD_FAILED;
    return slot->state;
}

uint64_t arriving_begin(const main_settings *settings, const ngx_http_cache_t *cache,
                        ngx_str_t path, off_t body_bytes)
{
    if (!settings->downloads || path.len >= MAX_PATH_BYTES)
        return 0;
    download_slot added = {0, DOWNLOAD_ARRIVING, ngx_pid, cache->file_cache->sh,
                           .body_bytes = body_bytes};
    memcpy(added.name.bytes, cache->main, CD_KEY_BYTES);
    memcpy(added.variant.bytes, cache->variant, CD_KEY_BYTES);
    memcpy(added.path, path.data, path.len);
    download_table *table = lock_table(settings);
    for (size_t i = 0; i < SLOTS && added.number == 0; i++) {
        download_slot *slot = &table->slots[++table->last_number % SLOTS];
        if (state_of(slot) == DOWNLOAD_ARRIVING)
            continue;
        added.number = table->last_number;
        *slot = added;
    }
    ngx_shmtx_unlock(mutex_of(settings));
    return added.number;
}

void arriving_end(const main_settings *settings, uint64_t download, download_state state)
{
    download_slot *slot = &lock_table(settings)->slots[download % SLOTS];
    if (slot->number == download)
        slot->state = state;
    ngx_shmtx_unlock(mutex_of(settings));
}

download_state arriving_state(const main_settings *settings, uint64_t download)
{
    download_slot *slot = &lock_table(settings)->slots[download % SLOTS];
    const download_state state = slot->number == download ? state_of(slot) : DOWNLOAD_FAILED;
    ngx_shmtx_unlock(mutex_of(settings));
    return state;
}

bool arriving_open(ngx_http_request_t *r, const shared_zone *zone, const cd_key *name,
                   const cd_key *variant, cache_entry *entry)
{
    const main_settings *settings = settings_of(r);
    download_slot found = {0};
    download_table *table = lock_table(settings);
    for (download_slot *slot = table->slots; slot < table->slots + SLOTS; slot++)
        if (slot->state == DOWNLOAD_ARRIVING && slot->number > found.number &&
            slot->zone == zone->cache->sh && cd_key_equal(&slot->name, name) &&
            (!variant || cd_key_equal(&slot->variant, variant)) &&
            state_of(slot) == DOWNLOAD_ARRIVING)
            found = *slot;
    ngx_shmtx_unlock(mutex_of(settings));
    if (found.number == 0)
        return false;
    const slice path = slice_in_pool(r->pool, (slice){found.path, strlen(found.path) + 1});
    cache_entry opened = {.name = *name, .download = found.number};
    if (!path.at ||
        !entry_open_file(r->pool, (ngx_str_t){path.len - 1, writable(path.at)}, &opened))
        return false;
    *entry = opened;
    entry->body_bytes = found.body_bytes;
    return true;
}
