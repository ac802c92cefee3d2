#include "plugin/nginx/cache/reader.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#include "digest/core/assert.h"
#include "plugin/nginx/cache/names.h"

enum { USUAL_HEAD_BYTES = 4096 };

struct nginx_reader {
    nginx_batch_handler *handle; /* NULL once freed, while the last batch ends */
    void *context;
    bool is_busy;

    /* The thread has these to itself while a batch runs. */
    uv_work_t work;
    nginx_zone zone;
    nginx_namer *namer;
    size_t count;
    nginx_result results[NGINX_BATCH_JOBS];
};

nginx_reader *nginx_reader_new(const nginx_zone *zone, nginx_batch_handler *handle, void *context)
{
    nginx_reader *reader = calloc(1, sizeof *reader);
    if (!reader)
        return NULL;
    reader->handle = handle;
    reader->context = context;
    reader->work.data = reader;
    reader->zone = *zone;
    reader->namer = nginx_namer_new();
    if (reader->namer)
        return reader;
    free(reader);
    return NULL;
}

static void clear_results(nginx_reader *reader)
{
    for (size_t i = 0; i < reader->count; i++) {
        cd_buf_free(&reader->results[i].entries);
        cd_buf_free(&reader->results[i].head);
    }
    reader->count = 0;
}

void nginx_reader_free(nginx_reader *reader)
{
    if (!reader)
        return;
    reader->handle = NULL;
    if (reader->is_busy)
        return;
    clear_results(reader);
    nginx_namer_free(reader->namer);
    free(reader);
}

bool nginx_reader_is_busy(const nginx_reader *reader)
{
    return reader->is_busy;
}

/* A directory of one of nginx's levels is named by one or two hexadecimal digits. */
static bool is_level(const char *name)
{
    const size_t len = strspn(name, "0123456789abcdef");
    return len > 0 && len <= 2 && !name[len];
}

bool nginx_job_of_entry(const nginx_subdir *dir, const char *name, nginx_job *job)
{
    *job = (nginx_job){NGINX_READ_FILE, *dir};
    if (cd_key_from_hex(name, strlen(name), &job->name))
        return true;
    if (!is_level(name))
        return false;
    job->kind = NGINX_LIST_DIRECTORY;
    const int len = snprintf(job->dir.text, sizeof job->dir.text, "%s/%.2s", dir->text, name);
    return (size_t)len < sizeof job->dir.text;
}

nginx_job nginx_job_of_file(const nginx_zone *zone, const cd_key *name)
{
    nginx_job job = {NGINX_READ_FILE, .name = *name};
    const nginx_path path = nginx_zone_path(zone, name);
    const char *below_zone = path.text + strlen(zone->dir);
    memcpy(job.dir.text, below_zone, (size_t)(strrchr(below_zone, '/') - below_zone));
    return job;
}

/* On the thread. */

static void list_directory(nginx_result *result)
{
    DIR *listing = opendir(result->path.text);
    if (!listing) {
        result->error = errno;
        return;
    }
    nginx_job job;
    for (const struct dirent *entry; (entry = readdir(listing));)
        if (nginx_job_of_entry(&result->job.dir, entry->d_name, &job))
            cd_buf_put(&result->entries, &job, sizeof job);
    closedir(listing);
    if (result->entries.failed)
        result->error = ENOMEM;
}

/* Returns an errno, or 0. */
static int read_head(int fd, size_t len, nginx_result *result)
{
    cd_buf_clear(&result->head);
    uint8_t *bytes = cd_buf_extend(&result->head, len);
    if (!bytes)
        return ENOMEM;
    const ssize_t got = pread(fd, bytes, len, 0);
    if (got < 0)
        return errno;
    result->malformed.code = CD_OK;
    nginx_file_parse((cd_span){bytes, (size_t)got}, &result->file, &result->malformed);
    return 0;
}

static int read_open_file(int fd, nginx_result *result)
{
    if (fstat(fd, &result->info) != 0)
        return errno;
    const int error = read_head(fd, USUAL_HEAD_BYTES, result);
    if (error || result->malformed.code != CD_TRUNCATED)
        return error;
    return read_head(fd, NGINX_MAX_HEAD_BYTES, result);
}

static void read_file(const nginx_reader *reader, nginx_result *result)
{
    const int fd = open(result->path.text, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOFOLLOW);
    if (fd < 0) {
        result->error = errno;
        return;
    }
    result->error = read_open_file(fd, result);
    close(fd);
    if (result->error || result->malformed.code != CD_OK)
        return;
    const slice head = result->file.head;
    char *bytes = (char *)result->head.data;
    result->lines = nginx_head_lines(bytes + (head.at - bytes), head.len);
    const cd_key main_name = nginx_main_name(reader->namer, result->file.key);
    const nginx_path main_path = nginx_zone_path(&reader->zone, &main_name);
    result->is_main = cd_key_equal(&main_name, &result->job.name);
    result->has_main = result->is_main || access(main_path.text, F_OK) == 0;
}

static void run_batch(uv_work_t *work)
{
    nginx_reader *reader = work->data;
    for (size_t i = 0; i < reader->count; i++) {
        nginx_result *result = &reader->results[i];
        const nginx_job *job = &result->job;
        char *end = stpcpy(stpcpy(result->path.text, reader->zone.dir), job->dir.text);
        if (job->kind == NGINX_LIST_DIRECTORY) {
            list_directory(result);
        } else if (job->kind != NGINX_NOTE_BYPASS) {
            nginx_put_file_name(end, &job->name);
            read_file(reader, result);
        }
    }
}

/* On the loop. */

static void end_batch(uv_work_t *work, int status)
{
    (void)status;
    nginx_reader *reader = work->data;
    reader->is_busy = false;
    if (reader->handle)
        reader->handle(reader->context, reader->results, reader->count);
    else
        nginx_reader_free(reader);
}

void nginx_reader_start(nginx_reader *reader, uv_loop_t *loop, const nginx_job *jobs, size_t count)
{
    CD_ASSERT(!reader->is_busy && count <= NGINX_BATCH_JOBS);
    clear_results(reader);
    for (size_t i = 0; i < count; i++)
        reader->results[i] = (nginx_result){jobs[i]};
    reader->count = count;
    reader->is_busy = true;
    if (loop) {
        uv_queue_work(loop, &reader->work, run_batch, end_batch); /* fails only without work */
        return;
    }
    run_batch(&reader->work);
    end_batch(&reader->work, 0);
}
