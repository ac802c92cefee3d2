#include "peerd/state/load.h"

#include <errno.h>
#include <fcntl.h>
#include <time.h>
#include <unistd.h>

#include "digest/util/clock.h"
#include "peerd/state/writer.h"

typedef struct loading {
    node *node;
    time_t now;
    cd_buf controller; /* the latest */
    size_t bad_relay_entries;
} loading;

static void on_key(void *context, state_record_type type, const cd_key *key, uint32_t time)
{
    const loading *l = context;
    if (type == STATE_PURGE && time > l->now)
        cd_keyset_put(l->node->purged, key, time, &(bool){false});
    else if (type == STATE_PURGE)
        cd_keyset_remove(l->node->purged, key, NULL);
    else if (type == STATE_ADD && time > l->now)
        cd_publisher_add(l->node->publisher, key, time);
    else
        cd_publisher_remove(l->node->publisher, key, CD_EVICTED);
}

static void on_controller(void *context, cd_span saved)
{
    loading *l = context;
    cd_buf_clear(&l->controller);
    cd_buf_put(&l->controller, saved.data, saved.len);
}

static bool restore_entry(node *n, cd_span bytes)
{
    cd_relay_message entry;
    if (!cd_read_entry(bytes, &entry))
        return false;
    if (entry.type < CD_HOLDS_SAVED_PURGE)
        return cd_relay_restore(n->relay, &entry);
    if (entry.type != CD_NODE_SAVED_CACHE)
        return cd_holds_restore(n->holds, &entry);
    n->cache.generation = entry.log_id;
    n->cache.had_copies = entry.boot == n->boot ? entry.moment : entry.moment > 0;
    return true;
}

static void on_relay(void *context, cd_span entry)
{
    loading *l = context;
    l->bad_relay_entries += !restore_entry(l->node, entry);
}

static void apply(node *n, FILE *file)
{
    node_read_clocks(n);
    loading l = {n, clock_unix_s()};
    cd_error err;
    state_read(file, &(state_visitor){on_key, on_controller, on_relay, &l}, &(uint64_t){0}, NULL);
    if (l.controller.len > 0 &&
        !cd_publisher_restore(n->publisher, (cd_span){l.controller.data, l.controller.len}, &err))
        log_say(LOG_LEVEL_WARNING, "%s; the controller starts afresh", err.text);
    cd_buf_free(&l.controller);
    if (l.bad_relay_entries > 0)
        log_say(LOG_LEVEL_ERROR, "%zu entries of the purge log could not be restored",
                l.bad_relay_entries);
    log_say(LOG_LEVEL_INFO, "restored %zu objects from %s", cd_keyset_count(node_keys(n)),
            n->config->state_dir);
}

static bool set_aside(const node *n, int dir_fd, const cd_error *why, bool partly_used,
                      cd_error *err)
{
    char name[64];
    unsigned number = 0;
    do
        snprintf(name, sizeof name, STATE_FILE ".damaged.%u", ++number);
    while (faccessat(dir_fd, name, F_OK, 0) == 0);
    if (renameat(dir_fd, STATE_FILE, dir_fd, name) != 0)
        return CD_FAIL(err, CD_IO, STATE_FILE ": %s, and it cannot be set aside: %s", why->text,
                       strerror(errno));
    log_say(LOG_LEVEL_ERROR, "%s/" STATE_FILE ": %s; set it aside as %s, and starting %s",
            n->config->state_dir, why->text, name,
            partly_used ? "from what came before that" : "empty");
    return true;
}

bool state_load(node *n, int dir_fd, uint64_t *size_bytes, bool *is_damaged, cd_error *err)
{
    *size_bytes = 0;
    *is_damaged = false;
    const int fd = openat(dir_fd, STATE_FILE, O_RDONLY | O_CLOEXEC);
    if (fd < 0 && errno == ENOENT)
        return true;
    FILE *file = NULL;
    if (fd >= 0)
        file = fdopen(fd, "rb");
    if (!file)
        return CD_FAIL(err, CD_IO, "cannot read its " STATE_FILE ": %s", strerror(errno));

    /* Checked first: half a snapshot would advertise objects whose removal it has lost. */
    cd_error why;
    uint64_t usable_bytes;
    const bool whole = state_read(file, NULL, &usable_bytes, &why);
    if (usable_bytes > 0)
        apply(n, file);
    fclose(file);
    *is_damaged = !whole;
    if (!whole)
        return set_aside(n, dir_fd, &why, usable_bytes > 0, err);
    *size_bytes = usable_bytes;
    return true;
}
