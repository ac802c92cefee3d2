#include "plugin/client/connection_thread.h"

#include <poll.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

enum { RECONNECT_MS = 250 };

static bool exchange(connection_thread *self)
{
    peerd_connection *c = &self->connection;
    const io_result received = connection_receive(c);
    if (received == IO_CLOSED || received == IO_FAILED)
        return false;
    peerd_reply reply;
    while (connection_next_reply(c, &reply))
        if (!self->take_reply(c, &reply))
            return false;
    return connection_send(c) != IO_FAILED;
}

/* False when the thread is to stop. */
static bool await_events(const connection_thread *self, int timeout_ms)
{
    const peerd_connection *c = &self->connection;
    const bool writing = connection_unsent_bytes(c) > 0;
    struct pollfd wanted[] = {{.fd = self->stop_event, .events = POLLIN},
                              {.fd = c->fd, .events = writing ? POLLIN | POLLOUT : POLLIN}};
    poll(wanted, 2, c->fd < 0 ? RECONNECT_MS : timeout_ms);
    return wanted[0].revents == 0;
}

static void *run(void *context)
{
    connection_thread *self = context;
    pthread_setname_np(pthread_self(), self->name);
    int timeout_ms;
    do {
        timeout_ms = self->prepare(&self->connection);
        if (self->connection.fd >= 0 && !exchange(self))
            connection_reset(&self->connection);
    } while (await_events(self, timeout_ms));
    return NULL;
}

static void release(connection_thread *self)
{
    connection_reset(&self->connection);
    if (self->stop_event >= 0)
        close(self->stop_event);
    free(self->socket_path);
    self->socket_path = NULL;
}

bool connection_thread_uses(const connection_thread *self, const char *socket_path)
{
    return self->socket_path && strcmp(self->socket_path, socket_path) == 0;
}

bool connection_thread_start(connection_thread *self, const char *socket_path)
{
    self->socket_path = strdup(socket_path);
    if (!self->socket_path)
        return false;
    self->connection =
        connection_init(self->socket_path, self->max_queue_bytes, self->max_reply_bytes);
    connection_greet(&self->connection, self->proxy, self->features);
    self->stop_event = eventfd(0, EFD_CLOEXEC);
    if (self->stop_event >= 0 && pthread_create(&self->thread, NULL, run, self) == 0)
        return true;
    release(self);
    return false;
}

void connection_thread_stop(connection_thread *self)
{
    if (!self->socket_path)
        return;
    eventfd_write(self->stop_event, 1);
    pthread_join(self->thread, NULL);
    release(self);
}
