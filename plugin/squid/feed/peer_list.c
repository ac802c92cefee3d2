#include "plugin/squid/feed/peer_list.h"

enum {
    IDLE_TIMEOUT_MS = 2000,
    MIN_INTERVAL_MS = 500,
    DOWN_INTERVAL_MS = 10000, /* each request is a line in the site's access log */
    UP_INTERVAL_MS = 60000,
    MAX_LIST_BYTES = 1 << 20,
};

void squid_peer_list_read(void *context, slice line)
{
    squid_peer_list *list = context;
    const slice label = slice_trim(slice_until(&line, ':'));
    const slice value = slice_trim(line);
    if (list->reading.len > MAX_LIST_BYTES)
        return;
    if (slice_is(label, "Sibling") || slice_is(label, "Parent"))
        cd_buf_printf(&list->reading, "\n%.*s ", SLICE_ARG(value));
    else if (slice_is(label, "Status"))
        cd_buf_printf(&list->reading, "%.*s", SLICE_ARG(value));
}

squid_peer_state squid_peer_list_state(const squid_peer_list *list, const char *name)
{
    for (slice rest = {(const char *)list->listed.data, list->listed.len}; rest.len > 0;) {
        slice peer = slice_until(&rest, '\n');
        const slice listed_name = slice_until(&peer, ' ');
        if (slice_is(listed_name, name))
            return slice_is(peer, "Down") ? PEER_DOWN : PEER_UP;
    }
    return PEER_UNLISTED;
}

static bool are_all_up(const squid_peer_list *list)
{
    const site *where = list->host->site;
    for (size_t i = 0; i < where->sibling_count; i++)
        if (squid_peer_list_state(list, where->siblings[i].name) != PEER_UP)
            return false;
    return true;
}

static void on_end(void *context, unsigned status, int error)
{
    squid_peer_list *list = context;
    list->running = NULL;
    list->is_known = status == 200 && !error && !list->reading.failed;
    cd_buf_free(&list->listed);
    list->listed = list->reading;
    list->reading = (cd_buf){0};

    uint64_t wait_ms = list->interval_ms + list->interval_ms / 4;
    if (wait_ms < MIN_INTERVAL_MS)
        wait_ms = MIN_INTERVAL_MS;
    if (wait_ms > DOWN_INTERVAL_MS)
        wait_ms = DOWN_INTERVAL_MS;
    list->interval_ms = wait_ms;
    if (are_all_up(list)) {
        wait_ms = UP_INTERVAL_MS;
        list->interval_ms = 0;
    }
    list->next_ms = uv_now(list->host->loop) + wait_ms;
}

void squid_peer_list_poll(squid_peer_list *list, const squid_address *manager)
{
    const plugin_host *host = list->host;
    if (list->running || host->site->sibling_count == 0 || uv_now(host->loop) < list->next_ms)
        return;
    const http_fetch_options options = {.idle_timeout_ms = IDLE_TIMEOUT_MS,
                                        .on_line = squid_peer_list_read,
                                        .on_end = on_end,
                                        .context = list};
    list->running = squid_manager_fetch(host->loop, manager, "server_list", options);
}

void squid_peer_list_expire(squid_peer_list *list)
{
    list->next_ms = 0;
    list->interval_ms = 0;
}

void squid_peer_list_stop(squid_peer_list *list)
{
    http_fetch_cancel(list->running);
    cd_buf_free(&list->listed);
    cd_buf_free(&list->reading);
    *list = (squid_peer_list){.host = list->host};
}
