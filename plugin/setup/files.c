#include "plugin/setup/files.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

enum { MAX_FILE_BYTES = 256 << 20 };

file_path path_beside(const char *file, slice name)
{
    const char *slash = strrchr(file, '/');
    const int prefix_len = slash && !slice_starts(name, "/") ? (int)(slash + 1 - file) : 0;
    file_path path;
    snprintf(path.text, sizeof path.text, "%.*s%.*s", prefix_len, file, (int)name.len, name.at);
    return path;
}

file_path path_directory(const char *file)
{
    file_path path = path_beside(file, slice_of(""));
    const size_t len = strlen(path.text);
    if (len > 1)
        path.text[len - 1] = '\0';
    return path;
}

bool file_read_all(int fd, cd_buf *out)
{
    for (char block[16384];;) {
        const ssize_t got = read(fd, block, sizeof block);
        if (got <= 0)
            return got == 0;
        cd_buf_put(out, block, (size_t)got);
        if (out->failed || out->len > MAX_FILE_BYTES) {
            errno = EFBIG;
            return false;
        }
    }
}

bool file_write_all(int fd, slice text)
{
    while (text.len > 0) {
        const ssize_t written = write(fd, text.at, text.len);
        if (written < 0)
            return false;
        text = slice_from(text, (size_t)written);
    }
    return true;
}

static bool load_open_file(int fd, const char *path, file_state *state, cd_error *err)
{
    struct stat info;
    if (fstat(fd, &info) != 0 || !S_ISREG(info.st_mode))
        return CD_FAIL(err, CD_IO, "%s is not a regular file", path);
    *state = (file_state){.exists = true,
                          .mode = info.st_mode & 07777,
                          .owner = info.st_uid,
                          .group = info.st_gid,
                          .modified = info.st_mtim};
    if (!file_read_all(fd, &state->text))
        return CD_FAIL(err, CD_IO, "cannot read %s: %s", path, strerror(errno));
    return true;
}

bool file_load(const char *path, file_state *state, cd_error *err)
{
    *state = (file_state){0};
    const int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd < 0 && errno == ENOENT)
        return true;
    if (fd < 0)
        return CD_FAIL(err, CD_IO, "cannot read %s: %s", path, strerror(errno));
    const bool ok = load_open_file(fd, path, state, err);
    close(fd);
    return ok;
}

/* It is cut to length last, so that a full disk still has room for the old text. */
static bool store_open_file(int fd, const file_state *state)
{
    const struct timespec times[] = {{.tv_nsec = UTIME_OMIT}, state->modified};
    if (fchown(fd, state->owner, state->group) != 0)
        return false;
    if (fchmod(fd, state->mode) != 0)
        return false;
    if (!file_write_all(fd, buf_text(&state->text)))
        return false;
    if (ftruncate(fd, (off_t)state->text.len) != 0)
        return false;
    if (state->modified.tv_sec != 0)
        futimens(fd, times);
    return fsync(fd) == 0;
}

bool file_store(const char *path, const file_state *state, cd_error *err)
{
    if (!state->exists) {
        if (unlink(path) != 0 && errno != ENOENT)
            return CD_FAIL(err, CD_IO, "cannot remove %s: %s", path, strerror(errno));
        return true;
    }
    const int fd = open(path, O_WRONLY | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
    if (fd < 0)
        return CD_FAIL(err, CD_IO, "cannot write %s: %s", path, strerror(errno));
    const bool ok = store_open_file(fd, state);
    if (!ok)
        cd_error_set(err, CD_IO, "cannot write %s: %s", path, strerror(errno));
    close(fd);
    return ok;
}

bool file_replace(const char *path, const file_state *state, cd_error *err)
{
    /* A wildcard include does not match a name that starts with a dot. */
    const file_path temporary = path_beside(path, slice_of(".digestctl.new"));
    unlink(temporary.text);
    bool ok = file_store(temporary.text, state, err);
    if (ok) {
        if (rename(temporary.text, path) != 0)
            ok = CD_FAIL(err, CD_IO, "cannot replace %s: %s", path, strerror(errno));
    }
    if (!ok)
        unlink(temporary.text);
    return ok;
}
