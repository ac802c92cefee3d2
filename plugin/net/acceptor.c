#include "plugin/net/acceptor.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "digest/util/log.h"

enum { PAUSE_MS = 100, ACCEPTS_PER_TURN = 16 };

struct acceptor {
    int fd;
    char name[128];
    accept_handler *handle;
    void *context;
    uv_poll_t poll;
    uv_timer_t pause;
    log_limit failure_log;
};

static void on_readable(uv_poll_t *poll, int status, int events);

static void on_pause_over(uv_timer_t *pause)
{
    acceptor *a = pause->data;
    uv_poll_start(&a->poll, UV_READABLE, on_readable);
}

/* The connection stays in the backlog, so the socket would be readable again at once. */
static void pause_if_exhausted(acceptor *a, int error)
{
    if (error != EMFILE && error != ENFILE && error != ENOBUFS && error != ENOMEM)
        return;
    log_limited(&a->failure_log, LOG_LEVEL_ERROR, "cannot accept a connection on %s: %s; %s",
                a->name, strerror(error),
                error == EMFILE ? "raise the limit on open files (LimitNOFILE, ulimit -n)"
                                : "retrying");
    uv_poll_stop(&a->poll);
    uv_timer_start(&a->pause, on_pause_over, PAUSE_MS, 0);
}

static void on_readable(uv_poll_t *poll, int status, int events)
{
    (void)status, (void)events;
    acceptor *a = poll->data;
    for (unsigned i = 0; i < ACCEPTS_PER_TURN; i++) {
        const int fd = accept4(a->fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (fd < 0) {
            pause_if_exhausted(a, errno);
            return;
        }
        a->handle(a->context, fd);
    }
}

acceptor *acceptor_start(uv_loop_t *loop, int fd, const char *name, accept_handler *handle,
                         void *context)
{
    acceptor *a = malloc(sizeof *a);
    if (!a)
        return NULL;
    *a = (acceptor){.fd = fd, .handle = handle, .context = context};
    if (uv_poll_init(loop, &a->poll, fd) != 0) {
        free(a);
        return NULL;
    }
    snprintf(a->name, sizeof a->name, "%s", name);
    uv_timer_init(loop, &a->pause);
    a->poll.data = a->pause.data = a;
    uv_poll_start(&a->poll, UV_READABLE, on_readable);
    return a;
}

static void on_pause_closed(uv_handle_t *handle)
{
    free(handle->data);
}

static void on_poll_closed(uv_handle_t *handle)
{
    acceptor *a = handle->data;
    uv_close((uv_handle_t *)&a->pause, on_pause_closed);
}

void acceptor_stop(acceptor *a)
{
    if (!a)
        return;
    uv_timer_stop(&a->pause);
    uv_close((uv_handle_t *)&a->poll, on_poll_closed);
    close(a->fd);
}
