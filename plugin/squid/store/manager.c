#include "plugin/squid/store/manager.h"

#include "digest/util/clock.h"
#include "plugin/http/date.h"
#include "plugin/squid/store/memory.h"

enum {
    IDLE_TIMEOUT_MS = 2000,
    ROCK_HEADER_BYTES = 16 << 10,
    ROCK_SLOT_HEADER_BYTES = 40,
    SHARED_PAGE_BYTES = 32 << 10,
    DEFAULT_CACHE_MEM_KB = 256 << 10,
};

bool squid_address_set(squid_address *address, slice host, uint64_t port)
{
    squid_address a = {.where.port = (uint16_t)port};
    snprintf(a.where.host, sizeof a.where.host, "%.*s", SLICE_ARG(host));
    if (port == 0 || port > UINT16_MAX)
        return false;
    if (!ip_parse(host, &a.ip))
        return false;
    *address = a;
    return true;
}

http_fetch *squid_manager_fetch(uv_loop_t *loop, const squid_address *address, const char *page,
                                http_fetch_options options)
{
    char path[64];
    snprintf(path, sizeof path, "/squid-internal-mgr/%s", page);
    options.from = ip_localhost(&address->ip);
    options.to = address->ip;
    options.port = address->where.port;
    options.path = path;
    options.headers[0] = "User-Agent: peerd";
    options.headers[1] = "Cache-Control: no-cache"; /* collapsed_forwarding would cache the page */
    return http_fetch_start(loop, &options);
}

/* If the line starts with `label`, leaves what follows it. */
static bool take_label(slice *line, const char *label)
{
    if (!slice_starts(*line, label))
        return false;
    *line = slice_trim(slice_from(*line, strlen(label)));
    return true;
}

/* The digits that `text` starts with, with a decimal point ignored: "12.5% used" is 125. */
static uint64_t digits_of(slice text)
{
    uint64_t value = 0;
    for (size_t i = 0; i < text.len && i < 12 && text.at[i] >= '.' && text.at[i] <= '9'; i++)
        if (text.at[i] >= '0')
            value = value * 10 + (uint64_t)(text.at[i] - '0');
    return value;
}

/*
 * Squid reports the memory in use, and its share of cache_mem to a tenth of a percent. That gives a
 * range for cache_mem, which narrows as the cache fills. The roundest size in it is the likeliest.
 */
static uint64_t cache_mem_kb(uint64_t used_kb, uint64_t permille)
{
    const uint64_t least = used_kb * 2000 / (2 * permille + 1);
    const uint64_t most = permille > 0 ? used_kb * 2000 / (2 * permille - 1) : 4 * least;
    if (used_kb == 0)
        return DEFAULT_CACHE_MEM_KB;
    uint64_t unit = UINT64_C(1) << 40;
    while (most / unit * unit < least)
        unit /= 2;
    return most / unit * unit;
}

void squid_query_read_info(void *query, slice line)
{
    squid_query *s = query;
    squid_layout *layout = &s->layout;
    if (take_label(&line, "Start Time:")) {
        layout->started_s = http_date_parse(line);
    } else if (take_label(&line, "UP Time:")) {
        layout->started_ms = s->asked_ms - digits_of(line);
    } else if (take_label(&line, "Storage Mem size:")) {
        s->size_kb = digits_of(line);
    } else if (take_label(&line, "Storage Mem capacity:")) {
        /* Icons are always in memory, so with cache_mem 0 something is used, and 0% is free. */
        const bool none = slice_starts(line, "0.0% used") && slice_has(line, " 0.0% free");
        layout->memory_bytes = none ? 0 : cache_mem_kb(s->size_kb, digits_of(line)) << 10;
    } else if (slice_has(line, " StoreEntries with MemObjects")) {
        s->memory_entries = digits_of(line);
    } else if (slice_has(line, " Hot Object Cache Items")) {
        layout->memory_objects = digits_of(line);
        const uint64_t others = s->memory_entries - layout->memory_objects; /* icons, mostly */
        if (others < layout->memory_bytes / SQUID_PAGE_BYTES)
            layout->memory_bytes -= others * SQUID_PAGE_BYTES;
    }
}

/* "0 (ufs): /var/spool/squid". Each process describes those that it has. */
static void read_dir(squid_query *s, slice rest)
{
    uint64_t index;
    s->geometry = NULL;
    if (!slice_to_uint(slice_word(&rest), 10, &index) || index >= SQUID_MAX_DIRS)
        return;
    slice_until(&rest, '(');
    const slice type = slice_until(&rest, ')');
    slice_until(&rest, ' ');
    squid_dir *dir = &s->layout.dirs[index];
    s->layout.has_private_dirs |= *dir->path && !slice_is(rest, dir->path);
    snprintf(dir->type, sizeof dir->type, "%.*s", SLICE_ARG(type));
    snprintf(dir->path, sizeof dir->path, "%.*s", (int)rest.len, rest.at);
    if (index >= s->layout.dir_count)
        s->layout.dir_count = (uint32_t)index + 1;
    if (slice_is(type, "rock"))
        s->geometry = &dir->rock;
}

static void read_slot_count(squid_query *s, uint64_t slots)
{
    if (!s->geometry)
        return;
    const uint64_t bytes = s->size_kb << 10;
    uint64_t slot_bytes = SHARED_PAGE_BYTES;
    if (s->geometry != &s->layout.shared_memory)
        slot_bytes = slots > 0 ? (bytes - ROCK_HEADER_BYTES) / slots - ROCK_SLOT_HEADER_BYTES : 0;
    const uint64_t most_entries = UINT64_C(1) << (SQUID_FILE_BITS - 1);
    if (slots > 0 && slots <= INT32_MAX && slot_bytes > 0 && slot_bytes <= UINT32_MAX)
        *s->geometry = (slots_geometry){(uint32_t)(slots < most_entries ? slots : most_entries),
                                        (uint32_t)slots, (uint32_t)slot_bytes};
}

void squid_query_read_storedir(void *query, slice line)
{
    squid_query *s = query;
    if (slice_is(line, "Shared Memory Cache"))
        s->geometry = &s->layout.shared_memory;
    else if (take_label(&line, "Store Directory #"))
        read_dir(s, line);
    else if (take_label(&line, "Maximum Size:"))
        s->size_kb = digits_of(line);
    else if (take_label(&line, "Maximum slots:"))
        read_slot_count(s, digits_of(line));
}

static void on_end(void *context, unsigned status, int error)
{
    squid_query *s = context;
    s->running = NULL;
    s->is_down = error == UV_ECONNREFUSED || error == UV_ETIMEDOUT;
    if (error)
        snprintf(s->error, sizeof s->error, "%s", uv_strerror(error));
    else if (status != 200)
        snprintf(s->error, sizeof s->error, "it answers %u", status);
    else if (s->layout.started_s <= 0)
        snprintf(s->error, sizeof s->error, "its answer is not Squid's");
}

static void ask(squid_query *s, const char *page, void (*on_line)(void *, slice),
                void (*then)(void *, unsigned, int))
{
    const http_fetch_options options = {
        .idle_timeout_ms = IDLE_TIMEOUT_MS, .on_line = on_line, .on_end = then, .context = s};
    s->running = squid_manager_fetch(s->loop, &s->address, page, options);
    if (!s->running)
        on_end(s, 0, UV_ENOMEM);
}

static void on_info_end(void *context, unsigned status, int error)
{
    squid_query *s = context;
    squid_layout *layout = &s->layout;
    on_end(s, status, error);
    if (*s->error || layout->started_s == s->known_start_s)
        return;
    /* After a slow reply or a clock step, the uptime disagrees with the start time. */
    if (layout->started_ms / 1000 != (uint64_t)layout->started_s)
        layout->started_ms = (uint64_t)layout->started_s * 1000;
    layout->shared_memory = (slots_geometry){0};
    layout->has_private_dirs = false;
    layout->dir_count = 0;
    memset(layout->dirs, 0, sizeof layout->dirs);
    s->geometry = NULL;
    ask(s, "storedir", squid_query_read_storedir, on_end);
}

void squid_query_start(squid_query *s, uv_loop_t *loop, int64_t known_start_s)
{
    s->asked_ms = clock_unix_ms();
    s->loop = loop;
    s->known_start_s = known_start_s;
    s->layout.started_s = 0;
    *s->error = '\0';
    ask(s, "info", squid_query_read_info, on_info_end);
}

void squid_query_stop(squid_query *s)
{
    http_fetch_cancel(s->running);
    s->running = NULL;
}
