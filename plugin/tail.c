#include "plugin/tail.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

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
    splitter_free(&t->lines);
    move_to(t, 0);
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
    if (open_file(t) && skip_existing) {
        move_to(t, lseek(t->fd, 0, SEEK_END));
        t->lines.overlong = t->mark_len > 0 && t->mark[t->mark_len - 1] != '\n';
    }
    return t;
}

void tail_free(tail *t)
{
    if (!t)
        return;
    if (t->fd >= 0)
        close(t->fd);
    splitter_free(&t->lines);
    free(t);
}

static void handle_lines(tail *t, slice piece)
{
    slice line;
    while (piece.len > 0 && piece.at[0] == '\0') /* the hole that truncation leaves a writer */
        piece = slice_from(piece, 1);
    for (split_result result; (result = splitter_next(&t->lines, &piece, &line));) {
        if (line.len == 0)
            continue;
        t->line_count++;
        if (result == SPLIT_LINE && t->handle(t->context, line))
            continue;
        t->bad_count++;
        log_limited(&t->bad_log, LOG_LEVEL_WARNING,
                    "%s: skipped a line that is not in the expected format; compare the proxy's "
                    "settings with `digestctl config`",
                    t->path);
    }
}

/* The writer goes on with the old file until it reopens, so wait for the new one to have data. */
static bool was_replaced(const tail *t)
{
    struct stat named;
    struct stat opened;
    return stat(t->path, &named) == 0 && fstat(t->fd, &opened) == 0 && named.st_size > 0 &&
           (named.st_ino != opened.st_ino || named.st_dev != opened.st_dev);
}

bool tail_poll(tail *t)
{
    if (!t || (t->fd < 0 && !open_file(t)))
        return false;
    char mark[MARK_BYTES];
    if (read_mark(t, mark) != t->mark_len || memcmp(mark, t->mark, t->mark_len) != 0) {
        splitter_free(&t->lines);
        move_to(t, 0);
    }
    const bool replaced =
        was_replaced(t); /* before the read, so that the read sees the last line */
    const ssize_t got = pread(t->fd, t->piece, sizeof t->piece, t->offset);
    if (got <= 0)
        return replaced && open_file(t);
    move_to(t, t->offset + got);
    handle_lines(t, (slice){t->piece, (size_t)got});
    return replaced || got == sizeof t->piece;
}

json_t *tail_status(const tail *t)
{
    if (!t)
        return json_null();
    return json_pack("{so ss? sI sI}", "path", json_text(slice_of(t->path)), "error",
                     t->open_error ? strerror(t->open_error) : NULL, "lines",
                     (json_int_t)t->line_count, "bad_lines", (json_int_t)t->bad_count);
}
