#include "peerd/state/writer.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

#include "digest/core/assert.h"

struct writer {
    state_blocks queued; /* the loop's */
    cd_buf writing;      /* the thread's, while it is busy */
    int dir_fd;
    int fd;

    pthread_mutex_t lock; /* for the rest */
    pthread_cond_t changed;
    writer_status status;
    bool closing;
};

static bool write_at(int fd, const cd_buf *bytes, uint64_t offset)
{
    errno = ENOMEM;
    for (size_t done = 0; !bytes->failed && done < bytes->len;) {
        const ssize_t count =
            pwrite(fd, bytes->data + done, bytes->len - done, (off_t)(offset + done));
        if (count < 0 && errno != EINTR)
            return false;
        done += count > 0 ? (size_t)count : 0;
    }
    return !bytes->failed;
}

static bool seal(int fd, uint64_t size_bytes)
{
    cd_buf header = {0};
    state_put_header(&header, size_bytes);
    bool ok = fdatasync(fd) == 0;
    if (ok)
        ok = write_at(fd, &header, 0);
    if (ok)
        ok = fdatasync(fd) == 0;
    const int error = errno;
    cd_buf_free(&header);
    errno = error;
    return ok;
}

/* Until the directory is synced, a power cut can bring the old file back. */
static bool install(int dir_fd)
{
    if (renameat(dir_fd, NEW_STATE_FILE, dir_fd, STATE_FILE) != 0)
        return false;
    if (fsync(dir_fd) == 0)
        return true;
    return errno == EINVAL; /* the file system cannot sync a directory */
}

static bool do_job(writer *w, writer_status *job)
{
    errno = job->error; /* a writer that has failed stays failed */
    if (job->error)
        return false;
    if (!write_at(w->fd, &w->writing, job->size_bytes))
        return false;
    job->size_bytes += w->writing.len;
    if (job->step == WRITER_INSTALL)
        return install(w->dir_fd);
    if (job->step == WRITER_SEAL)
        return seal(w->fd, job->size_bytes);
    return true;
}

static void destroy(writer *w)
{
    if (w->fd >= 0)
        close(w->fd); /* slow, if that frees a large file */
    if (w->dir_fd >= 0)
        close(w->dir_fd);
    cd_buf_free(&w->writing);
    cd_buf_free(&w->queued.bytes);
    free(w);
}

static void *run(void *context)
{
    writer *w = context;
    pthread_mutex_lock(&w->lock);
    while (!w->closing) {
        if (!w->status.busy) {
            pthread_cond_wait(&w->changed, &w->lock);
            continue;
        }
        writer_status job = w->status;
        pthread_mutex_unlock(&w->lock);
        if (!do_job(w, &job))
            job.error = errno;
        job.busy = false;
        cd_buf_clear(&w->writing);
        pthread_mutex_lock(&w->lock);
        w->status = job;
        pthread_cond_broadcast(&w->changed);
    }
    pthread_mutex_unlock(&w->lock);
    destroy(w);
    return NULL;
}

/* Returns an errno, or 0. */
static int start_thread(writer *w, uint64_t size_bytes)
{
    if (w->dir_fd < 0 || w->fd < 0)
        return errno;
    if (ftruncate(w->fd, (off_t)size_bytes) != 0)
        return errno;
    pthread_t thread;
    const int error = pthread_create(&thread, NULL, run, w);
    if (error == 0)
        pthread_detach(thread);
    return error;
}

writer *writer_open(int dir_fd, uint64_t size_bytes)
{
    if (size_bytes == 0)
        unlinkat(dir_fd, NEW_STATE_FILE, 0); /* a closing writer may still hold the old one */
    writer *w = malloc(sizeof *w);
    if (!w)
        return NULL;
    *w = (writer){.lock = PTHREAD_MUTEX_INITIALIZER,
                  .changed = PTHREAD_COND_INITIALIZER,
                  .status.size_bytes = size_bytes ? size_bytes : STATE_HEADER_BYTES};
    w->dir_fd = openat(dir_fd, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    w->fd = openat(dir_fd, size_bytes ? STATE_FILE : NEW_STATE_FILE, O_WRONLY | O_CREAT | O_CLOEXEC,
                   0600);
    const int error = start_thread(w, size_bytes);
    if (error == 0)
        return w;
    destroy(w);
    errno = error;
    return NULL;
}

void writer_close(writer *w)
{
    pthread_mutex_lock(&w->lock);
    w->closing = true;
    pthread_cond_broadcast(&w->changed);
    pthread_mutex_unlock(&w->lock);
}

state_blocks *writer_queue(writer *w)
{
    return &w->queued;
}

void writer_start(writer *w, writer_step step)
{
    state_close_block(&w->queued);
    pthread_mutex_lock(&w->lock);
    CD_ASSERT(!w->status.busy);
    const cd_buf spare = w->writing;
    w->writing = w->queued.bytes;
    w->queued.bytes = spare;
    w->status.step = step;
    w->status.busy = true;
    pthread_cond_broadcast(&w->changed);
    pthread_mutex_unlock(&w->lock);
}

static writer_status status_of(writer *w, bool wait)
{
    pthread_mutex_lock(&w->lock);
    while (wait && w->status.busy)
        pthread_cond_wait(&w->changed, &w->lock);
    const writer_status status = w->status;
    pthread_mutex_unlock(&w->lock);
    return status;
}

writer_status writer_poll(writer *w)
{
    return status_of(w, false);
}

writer_status writer_wait(writer *w)
{
    return status_of(w, true);
}
