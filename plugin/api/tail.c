#include "plugin/api/tail.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "digest/core/assert.h"
#include "digest/util/json.h"
#include "digest/util/log.h"
#include "digest/util/splitter.h"

enum { SLICE_BYTES = 1 << 17, MARK_BYTES = 64 };

struct tail {
    const char *path;
    tail_handler *handle;
    void *context;

    int fd;
    int open_error;
    off_t offset;
    splitter lines;
    char mark[MARK_BYTES]; /* what preceded `offset`, to notice a file that was rewritten */
    size_t mark_len;
    off_t seen;          /* where the furthest line that was handled or passed over ends */
    slice unread;        /* of `piece` */
    slice line;          /* the one that was peeked at */
    split_result peeked; /* SPLIT_NEED_MORE if there is none */

    uv_fs_event_t *watch;
    void (*wake)(void *context);

    uint64_t line_count;
    uint64_t bad_count;
    log_limit bad_log;
    char piece[SLICE_BYTES];
};

static size_t read_mark(const tail *t, char mark[MARK_BYTES])
{
    const off_t len = t->offset < MARK_BYTES ? t->offset : MARK_BYTES;
    const ssize_t got = pread(t->fd, mark, (size_t)len, t->offset - len);
    return got > 0 ? (size_t)got : 0;
}

static void move_to(tail *t, off_t offset)
{
    t->offset = offset;
    t->mark_len = read_mark(t, t->mark);
}

/* If `offset` is inside a line, the rest of that line is dropped. */
static void jump_to(tail *t, off_t offset)
{
    splitter_free(&t->lines);
    t->unread.len = 0;
    t->peeked = SPLIT_NEED_MORE;
    move_to(t, offset);
    t->lines.overlong = t->mark_len > 0 && t->mark[t->mark_len - 1] != '\n';
}

/* Nothing beyond `offset` has been seen. */
static void start_at(tail *t, off_t offset)
{
    t->seen = offset;
    jump_to(t, offset);
}

static void on_change(uv_fs_event_t *watch, const char *name, int events, int status)
{
    (void)name, (void)events, (void)status;
    const tail *t = watch->data;
    t->wake(t->context);
}

/* If the system refuses, polling still finds every line. */
static void watch_file(tail *t)
{
    if (!t->watch || t->fd < 0)
        return;
    uv_fs_event_stop(t->watch);
    uv_fs_event_start(t->watch, on_change, t->path, 0);
}

void tail_watch(tail *t, uv_loop_t *loop, void (*wake)(void *context))
{
    t->watch = malloc(sizeof *t->watch);
    if (!t->watch)
        return;
    uv_fs_event_init(loop, t->watch);
    t->watch->data = t;
    t->wake = wake;
    watch_file(t);
}

/* Keeps the old file unless the new one opens. */
static bool open_file(tail *t)
{
    struct stat info;
    int fd = open(t->path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd >= 0 && (fstat(fd, &info) != 0 || !S_ISREG(info.st_mode))) {
        close(fd);
        fd = -1;
        errno = ESPIPE;
    }
    const int error = fd < 0 ? errno : 0;
    if (error == ENOENT && t->open_error != error)
        log_say(LOG_LEVEL_INFO, "%s does not exist; waiting for it", t->path);
    else if (error && t->open_error != error)
        log_say(LOG_LEVEL_WARNING,
                "cannot read %s: %s; it must be a file that peerd's user may read", t->path,
                strerror(error));
    t->open_error = error;
    if (error)
        return false;
    if (t->fd >= 0)
        close(t->fd);
    t->fd = fd;
    start_at(t, 0);
    watch_file(t);
    return true;
}

tail *tail_new(const char *path, bool skip_existing, tail_handler *handle, void *context)
{
    tail *t = calloc(1, sizeof *t);
    if (!t)
        return NULL;
    t->path = path;
    t->handle = handle;
    t->context = context;
    t->fd = -1;
    if (open_file(t) && skip_existing)
        start_at(t, lseek(t->fd, 0, SEEK_END));
    return t;
}

static void free_watch(uv_handle_t *watch)
{
    free(watch);
}

void tail_free(tail *t)
{
    if (!t)
        return;
    if (t->fd >= 0)
        close(t->fd);
    if (t->watch)
        uv_close((uv_handle_t *)t->watch, free_watch);
    splitter_free(&t->lines);
    free(t);
}

void tail_rewind(tail *t, uint64_t bytes)
{
    if (!t || t->fd < 0)
        return;
    const off_t size = lseek(t->fd, 0, SEEK_END);
    const off_t wanted = (uint64_t)size > bytes ? size - (off_t)bytes : 0;
    jump_to(t, wanted < t->seen ? wanted : t->seen); /* what is new is never skipped */
}

static off_t line_end(const tail *t)
{
    return t->offset - (off_t)t->unread.len;
}

bool tail_is_history(const tail *t)
{
    return line_end(t) <= t->seen;
}

bool tail_peek(tail *t, slice *line)
{
    if (!t)
        return false;
    while (!t->peeked && t->unread.len > 0) {
        t->peeked = splitter_next(&t->lines, &t->unread, &t->line);
        if (t->line.len == 0)
            t->peeked = SPLIT_NEED_MORE;
    }
    *line = t->line;
    return t->peeked != SPLIT_NEED_MORE;
}

void tail_take(tail *t)
{
    CD_ASSERT(t->peeked != SPLIT_NEED_MORE);
    bool understood = false;
    if (t->peeked == SPLIT_LINE)
        understood = t->handle(t->context, t->line);
    t->peeked = SPLIT_NEED_MORE;
    if (tail_is_history(t))
        return;
    t->seen = line_end(t);
    t->line_count++;
    if (understood)
        return;
    t->bad_count++;
    log_limited(&t->bad_log, LOG_LEVEL_WARNING,
                "%s: skipped a line that is not in the expected format; compare the proxy's "
                "settings with `digestctl config`",
                t->path);
}

/* The writer goes on with the old file until it reopens, so wait for the new one to have data. */
static bool was_replaced(const tail *t)
{
    struct stat named;
    struct stat opened;
    return stat(t->path, &named) == 0 && fstat(t->fd, &opened) == 0 && named.st_size > 0 &&
           (named.st_ino != opened.st_ino || named.st_dev != opened.st_dev);
}

bool tail_fill(tail *t)
{
    if (t && t->fd < 0)
        open_file(t);
    if (!t || t->fd < 0)
        return false;
    if (t->peeked || t->unread.len > 0)
        return true;
    char mark[MARK_BYTES];
    if (read_mark(t, mark) != t->mark_len || memcmp(mark, t->mark, t->mark_len) != 0)
        start_at(t, 0);
    /* Before the read, so that the read sees the last line. */
    const bool replaced = was_replaced(t);
    const ssize_t got = pread(t->fd, t->piece, sizeof t->piece, t->offset);
    if (got <= 0 && replaced)
        return open_file(t);
    if (got <= 0)
        return false;
    move_to(t, t->offset + got);
    t->unread = (slice){t->piece, (size_t)got};
    while (t->unread.len > 0 && t->unread.at[0] == '\0') /* the hole that truncation leaves */
        t->unread = slice_from(t->unread, 1);
    return replaced || got == sizeof t->piece;
}

bool tail_poll(tail *t)
{
    const bool more = tail_fill(t);
    for (slice line; tail_peek(t, &line);)
        tail_take(t);
    return more;
}

int tail_error(const tail *t)
{
    return t->open_error;
}

json_t *tail_status(const tail *t)
{
    if (!t)
        return json_null();
    return json_pack("{so ss? sI sI}", "path", json_text(slice_of(t->path)), "error",
                     t->open_error ? strerror(t->open_error) : NULL, "lines",
                     (json_int_t)t->line_count, "bad_lines", (json_int_t)t->bad_count);
}
