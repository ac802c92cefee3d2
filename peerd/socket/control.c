#include "peerd/socket/control.h"

#include <errno.h>
#include <stddef.h>
#include <stdlib.h>
#include <sys/queue.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "digest/core/assert.h"
#include "digest/util/splitter.h"
#include "peerd/socket/admin.h"
#include "peerd/socket/commands.h"
#include "plugin/client/connect.h"
#include "plugin/net/acceptor.h"

enum {
    READ_BYTES = 1 << 16,
    MAX_UNSENT_BYTES = 1 << 16,
    MAX_IDLE_BYTES = 1 << 11,
    MAX_GROUPS = 256
};

/* A client that does not read its replies is not read from, so both buffers stay small. */
typedef struct client {
    control *control;
    int fd;
    uv_poll_t poll;
    int waiting_for;
    bool running; /* its commands; notices then leave with their replies */
    session session;
    splitter lines;
    cd_buf unread; /* input that waits until the replies have left */
    LIST_ENTRY(client) link;
} client;

struct control {
    socket_services services;
    const config *config;
    acceptor *acceptor;
    LIST_HEAD(, client) clients;
    uint64_t client_count;
    log_limit refusal_log;
    char input[READ_BYTES]; /* shared, so that an idle client costs little */
};

static void on_client_closed(uv_handle_t *handle)
{
    client *c = handle->data;
    close(c->fd);
    splitter_free(&c->lines);
    cd_buf_free(&c->unread);
    cd_buf_free(&c->session.replies);
    free(c);
}

static void drop(client *c)
{
    commands_end(&c->session);
    admin_abandon_job(&c->session);
    CD_ASSERT(c->control->client_count > 0);
    LIST_REMOVE(c, link);
    c->control->client_count--;
    uv_close((uv_handle_t *)&c->poll, on_client_closed);
}

static bool would_block(void)
{
    return errno == EAGAIN || errno == EINTR;
}

/* Returns the input that has to wait. */
static slice run_commands(client *c, slice input)
{
    slice line;
    c->running = true;
    while (c->session.replies.len < MAX_UNSENT_BYTES && !c->session.job) {
        const split_result result = splitter_next(&c->lines, &input, &line);
        if (result == SPLIT_NEED_MORE)
            break;
        const size_t replied = c->session.replies.len;
        commands_run(&c->session, line, result == SPLIT_LINE);
        if (c->session.job)
            c->session.replies.len = replied;
    }
    batch_apply(&c->session.events, c->session.services.node);
    session_release_notices(&c->session);
    c->running = false;
    return input;
}

static bool send_replies(client *c)
{
    cd_buf *replies = &c->session.replies;
    if (replies->len == 0 || replies->failed)
        return !replies->failed;
    const ssize_t count = send(c->fd, replies->data, replies->len, MSG_NOSIGNAL);
    if (count > 0)
        cd_buf_consume(replies, (size_t)count);
    if (replies->len == 0 && replies->cap > MAX_IDLE_BYTES)
        cd_buf_free(replies);
    return count >= 0 || would_block();
}

static bool serve(client *c, int poll_status)
{
    if (poll_status < 0)
        return false;
    if (c->waiting_for == UV_READABLE) {
        const ssize_t count = read(c->fd, c->control->input, READ_BYTES);
        if (count <= 0)
            return count < 0 && would_block();
        const slice rest = run_commands(c, (slice){c->control->input, (size_t)count});
        if (rest.len > 0)
            cd_buf_put(&c->unread, rest.at, rest.len);
    } else {
        const slice rest = run_commands(c, slice_of_bytes(c->unread.data, c->unread.len));
        if (rest.len > 0)
            cd_buf_consume(&c->unread, c->unread.len - rest.len);
        else
            cd_buf_free(&c->unread);
    }
    return !c->unread.failed && send_replies(c);
}

static void on_client_ready(uv_poll_t *poll, int status, int events)
{
    (void)events;
    client *c = poll->data;
    if (!serve(c, status)) {
        drop(c);
        return;
    }
    int next = c->session.replies.len > 0 || c->unread.len > 0 ? UV_WRITABLE : UV_READABLE;
    if (c->session.job && c->session.replies.len == 0)
        next = 0; /* which stops the poll */
    if (next != c->waiting_for)
        uv_poll_start(poll, next, on_client_ready);
    c->waiting_for = next;
}

static client *client_of(session *s)
{
    return (client *)(void *)((char *)s - offsetof(client, session));
}

static void on_resume(session *s, slice line)
{
    client *c = client_of(s);
    commands_run(s, line, true);
    c->waiting_for = UV_WRITABLE;
    uv_poll_start(&c->poll, UV_WRITABLE, on_client_ready);
}

/* The caller may be in the middle of a lease, so a broken client is dropped later, by its poll. */
static void on_notice(session *s)
{
    client *c = client_of(s);
    if (c->running)
        return;
    session_release_notices(s);
    if (c->waiting_for == UV_WRITABLE)
        return;
    const bool sent = send_replies(c);
    if (sent && s->replies.len == 0)
        return;
    c->waiting_for = UV_WRITABLE;
    uv_poll_start(&c->poll, UV_WRITABLE, on_client_ready);
}

static bool is_trusted_group(const config *c, gid_t group)
{
    return group == getegid() || group == c->socket_owner.group;
}

/* The proxy runs as a user of its own, so anyone who can open the socket may send queries. */
static bool is_trusted_client(const control *ctl, int fd)
{
    const config *c = ctl->config;
    struct ucred peer;
    socklen_t len = sizeof peer;
    if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &len) != 0)
        return false;
    bool trusted = peer.uid == 0 || peer.uid == geteuid() || peer.uid == c->socket_owner.user ||
                   is_trusted_group(c, peer.gid) || feeds_trust_user(ctl->services.feeds, peer.uid);
    gid_t groups[MAX_GROUPS];
    len = sizeof groups;
    if (!trusted && getsockopt(fd, SOL_SOCKET, SO_PEERGROUPS, groups, &len) == 0)
        for (size_t i = 0; i < len / sizeof *groups; i++)
            trusted |= is_trusted_group(c, groups[i]);
    return trusted;
}

static void on_connection(void *context, int fd)
{
    control *ctl = context;
    client *c = NULL;
    if (ctl->client_count < ctl->config->max_connections)
        c = calloc(1, sizeof *c);
    if (!c || uv_poll_init(ctl->services.node->loop, &c->poll, fd) != 0) {
        static const char refusal[] = "error too many connections; see max-connections\n";
        send(fd, refusal, sizeof refusal - 1, MSG_NOSIGNAL);
        log_limited(&ctl->refusal_log, LOG_LEVEL_WARNING,
                    "refused a client on the socket; raise max-connections if it was wanted");
        close(fd);
        free(c);
        return;
    }
    c->control = ctl;
    c->fd = fd;
    c->poll.data = c;
    c->session = (session){ctl->services, .trusted = is_trusted_client(ctl, fd), .wake = on_notice,
                           .resume = on_resume};
    LIST_INSERT_HEAD(&ctl->clients, c, link);
    ctl->client_count++;
    c->waiting_for = UV_READABLE;
    uv_poll_start(&c->poll, UV_READABLE, on_client_ready);
}

/* Removes the socket of a daemon that was killed, and nothing else. */
static bool clear_path(const char *path, cd_error *err)
{
    struct stat info;
    if (lstat(path, &info) != 0)
        return true;
    if (!S_ISSOCK(info.st_mode))
        return CD_FAIL(err, CD_IO, "%s exists and is not a socket; choose another path", path);
    const int fd = peerd_connect(path);
    if (fd < 0 && errno == ECONNREFUSED) {
        unlink(path);
        return true;
    }
    if (fd >= 0)
        close(fd);
    return CD_FAIL(err, CD_IO, "%s is in use; is another peerd running?", path);
}

static bool cannot_listen(const char *path, cd_error *err)
{
    return CD_FAIL(err, CD_IO, "cannot listen on %s: %s%s", path, strerror(errno),
                   errno == ENOENT ? "; create its directory, or set socket" : "");
}

/* Nobody can connect before listen(), so the owner and mode are in place by then. */
static bool open_to_clients(int fd, const config *c, cd_error *err)
{
    const char *path = c->socket_path;
    if (chown(path, c->socket_owner.user, c->socket_owner.group) != 0)
        return CD_FAIL(err, CD_IO,
                       "cannot give %s to socket-owner: %s; without root, name only a group that "
                       "peerd's user is in, as :GROUP",
                       path, strerror(errno));
    if (chmod(path, c->socket_mode) != 0)
        return cannot_listen(path, err);
    if (listen(fd, SOMAXCONN) != 0)
        return cannot_listen(path, err);
    return true;
}

static bool listen_on(int fd, const config *c, cd_error *err)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    snprintf(address.sun_path, sizeof address.sun_path, "%s", c->socket_path);
    if (strcmp(c->socket_path, PEERD_DEFAULT_SOCKET) == 0)
        mkdir(PEERD_RUN_DIRECTORY, 0755);
    if (bind(fd, (const struct sockaddr *)&address, sizeof address) != 0)
        return cannot_listen(c->socket_path, err);
    if (open_to_clients(fd, c, err))
        return true;
    unlink(c->socket_path);
    return false;
}

control *control_start(const socket_services *services, cd_error *err)
{
    const config *c = services->node->config;
    if (!clear_path(c->socket_path, err))
        return NULL;
    const int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0) {
        cannot_listen(c->socket_path, err);
        return NULL;
    }
    control *ctl = calloc(1, sizeof *ctl);
    if (!ctl) {
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
    } else if (listen_on(fd, c, err)) {
        ctl->services = *services;
        ctl->config = c;
        ctl->acceptor =
            acceptor_start(services->node->loop, fd, c->socket_path, on_connection, ctl);
        if (ctl->acceptor)
            return ctl;
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
        unlink(c->socket_path);
    }
    close(fd);
    free(ctl);
    return NULL;
}

void control_stop(control *c)
{
    if (!c)
        return;
    while (!LIST_EMPTY(&c->clients))
        drop(LIST_FIRST(&c->clients));
    unlink(c->config->socket_path);
    acceptor_stop(c->acceptor);
    free(c);
}
