#include "plugin/squid/setup/reload.h"

#include <errno.h>
#include <signal.h>

#include "digest/util/log.h"
#include "plugin/setup/process.h"

#define TABLE "inet peerd_reconfigure"
#define DELETE_TABLE "add table " TABLE "\ndelete table " TABLE "\n"

/* The kernel ends the hold after MAX_HOLD_S, even if this process has been killed. */
enum { MAX_HOLD_S = 10, ACCEPT_MS = 200, POLL_MS = 10, MAX_LISTENERS = 128 };

typedef struct listener {
    uint16_t port;
    uint64_t inode;
} listener;

typedef struct listener_list {
    listener items[MAX_LISTENERS];
    size_t count;
} listener_list;

/* The kernel lists listening sockets first, so this need not read a busy proxy's connections. */
static void add_listeners(const char *path, const port_set *ports, listener_list *list)
{
    FILE *file = fopen(path, "re");
    if (!file)
        return;
    for (char line[256]; list->count < MAX_LISTENERS && fgets(line, sizeof line, file);) {
        slice rest = slice_of(line);
        slice fields[10];
        for (size_t i = 0; i < COUNT_OF(fields); i++)
            fields[i] = slice_word(&rest);
        slice_until(&fields[1], ':');
        uint64_t port;
        uint64_t inode;
        if (!slice_to_uint(fields[1], 16, &port) || !slice_to_uint(fields[9], 10, &inode))
            continue;
        if (!slice_is(fields[3], "0A"))
            break;
        if (port_set_has(ports, (uint16_t)port))
            list->items[list->count++] = (listener){(uint16_t)port, inode};
    }
    fclose(file);
}

static listener_list find_listeners(const port_set *ports)
{
    listener_list list = {0};
    add_listeners("/proc/net/tcp", ports, &list);
    add_listeners("/proc/net/tcp6", ports, &list);
    return list;
}

static bool has_inode(const listener_list *list, uint64_t inode)
{
    for (size_t i = 0; i < list->count; i++)
        if (list->items[i].inode == inode)
            return true;
    return false;
}

/* Squid opens all its ports at once. Another program may share a port, at another address. */
static bool has_reopened(const listener_list *before, const port_set *ports)
{
    const listener_list now = find_listeners(ports);
    for (size_t i = 0; i < now.count; i++)
        if (!has_inode(before, now.items[i].inode))
            return true;
    return false;
}

static bool run_nft(slice script)
{
    cd_buf output = {0};
    const bool ok = process_run((const char *[]){"nft", "-f", "-", NULL}, script, &output) == 0;
    slice message = buf_text(&output);
    message = slice_until(&message, '\n');
    if (!ok)
        log_say(LOG_LEVEL_WARNING,
                "Squid refuses new connections while it reconfigures, unless nftables holds them "
                "back (%.*s)",
                SLICE_ARG(message));
    cd_buf_free(&output);
    return ok;
}

static bool hold_connections(const listener_list *listeners)
{
    cd_buf script = {0};
    cd_buf_puts(&script, DELETE_TABLE "table " TABLE " {\n"
                                      "set ports { type inet_service; flags timeout; }\n"
                                      "chain input {\n"
                                      "type filter hook input priority 0; policy accept;\n"
                                      "tcp dport @ports tcp flags & (syn | ack) == syn drop\n"
                                      "}\n}\n");
    for (size_t i = 0; i < listeners->count; i++)
        cd_buf_printf(&script, "add element " TABLE " ports { %u timeout %ds }\n",
                      listeners->items[i].port, MAX_HOLD_S);
    const bool ok = run_nft(buf_text(&script));
    cd_buf_free(&script);
    return ok;
}

bool squid_reconfigure(pid_t pid, const port_set *closed, cd_error *err)
{
    const listener_list before = find_listeners(closed);
    bool is_held = false;
    if (before.count > 0)
        is_held = hold_connections(&before);
    if (is_held)
        sleep_ms(ACCEPT_MS); /* closing a port resets the connections that are not yet accepted */

    const bool ok = kill(pid, SIGHUP) == 0;
    if (!ok)
        cd_error_set(err, CD_IO, "cannot signal Squid: %s", strerror(errno));
    for (unsigned waited_ms = 0; ok && before.count > 0 && waited_ms < 1000 * MAX_HOLD_S;
         waited_ms += POLL_MS) {
        sleep_ms(POLL_MS);
        if (has_reopened(&before, closed))
            break;
    }
    if (is_held)
        run_nft(slice_of(DELETE_TABLE));
    return ok;
}
