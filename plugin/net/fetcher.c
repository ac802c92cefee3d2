#include "plugin/net/fetcher.h"

#include <stdlib.h>

struct fetcher {
    CURLM *multi;
    uv_timer_t timeout;
    fetch_done *done;
};

typedef struct watch {
    uv_poll_t poll;
    fetcher *fetcher;
    curl_socket_t fd;
} watch;

static void act(fetcher *f, curl_socket_t fd, int events)
{
    int count;
    curl_multi_socket_action(f->multi, fd, events, &count);
    for (const CURLMsg *message; (message = curl_multi_info_read(f->multi, &count));) {
        char *owner;
        curl_easy_getinfo(message->easy_handle, CURLINFO_PRIVATE, &owner);
        if (message->msg == CURLMSG_DONE)
            f->done(owner, message->data.result);
    }
}

static void on_ready(uv_poll_t *poll, int status, int events)
{
    const watch *w = poll->data;
    act(w->fetcher, w->fd,
        (status < 0 ? CURL_CSELECT_IN | CURL_CSELECT_OUT : 0) |
            (events & UV_READABLE ? CURL_CSELECT_IN : 0) |
            (events & UV_WRITABLE ? CURL_CSELECT_OUT : 0));
}

static void on_timeout(uv_timer_t *timeout)
{
    act(timeout->data, CURL_SOCKET_TIMEOUT, 0);
}

static void free_owner(uv_handle_t *handle)
{
    free(handle->data);
}

static int on_socket(CURL *transfer, curl_socket_t fd, int wanted, void *context, void *assigned)
{
    (void)transfer;
    fetcher *f = context;
    watch *w = assigned;
    if (wanted == CURL_POLL_REMOVE) {
        if (w)
            uv_close((uv_handle_t *)&w->poll, free_owner);
        return 0;
    }
    if (!w) {
        w = calloc(1, sizeof *w);
        if (!w || uv_poll_init_socket(f->timeout.loop, &w->poll, fd) != 0) {
            free(w);
            return 0; /* the transfer times out, and is retried */
        }
        w->poll.data = w;
        w->fetcher = f;
        w->fd = fd;
        curl_multi_assign(f->multi, fd, w);
    }
    uv_poll_start(&w->poll,
                  (wanted & CURL_POLL_IN ? UV_READABLE : 0) |
                      (wanted & CURL_POLL_OUT ? UV_WRITABLE : 0),
                  on_ready);
    return 0;
}

static int on_timer_change(CURLM *multi, long wait_ms, void *context)
{
    (void)multi;
    fetcher *f = context;
    if (wait_ms < 0)
        uv_timer_stop(&f->timeout);
    else
        uv_timer_start(&f->timeout, on_timeout, wait_ms ? (uint64_t)wait_ms : 1, 0);
    return 0;
}

fetcher *fetcher_new(uv_loop_t *loop, fetch_done *done, cd_error *err)
{
    fetcher *f = calloc(1, sizeof *f);
    if (f && curl_global_init(CURL_GLOBAL_DEFAULT) == CURLE_OK)
        f->multi = curl_multi_init();
    if (!f || !f->multi) {
        free(f);
        cd_error_set(err, CD_NO_MEMORY, "cannot start libcurl");
        return NULL;
    }
    f->done = done;
    f->timeout.data = f;
    uv_timer_init(loop, &f->timeout);
    curl_multi_setopt(f->multi, CURLMOPT_SOCKETFUNCTION, on_socket);
    curl_multi_setopt(f->multi, CURLMOPT_SOCKETDATA, f);
    curl_multi_setopt(f->multi, CURLMOPT_TIMERFUNCTION, on_timer_change);
    curl_multi_setopt(f->multi, CURLMOPT_TIMERDATA, f);
    return f;
}

void fetcher_free(fetcher *f)
{
    if (!f)
        return;
    curl_multi_cleanup(f->multi);
    curl_global_cleanup();
    uv_close((uv_handle_t *)&f->timeout, free_owner);
}

CURL *fetcher_new_transfer(void)
{
    CURL *t = curl_easy_init();
    if (!t)
        return NULL;
    curl_easy_setopt(t, CURLOPT_PROXY, ""); /* http_proxy is often set on a proxy's host */
    curl_easy_setopt(t, CURLOPT_PROTOCOLS_STR, "http,https");
    curl_easy_setopt(t, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    curl_easy_setopt(t, CURLOPT_NOSIGNAL, 1L);
#if CURL_AT_LEAST_VERSION(7, 87, 0)
    curl_easy_setopt(t, CURLOPT_QUICK_EXIT, 1L); /* or giving up would wait for the resolver */
#endif
    return t;
}

void fetcher_keep_connections(fetcher *f, unsigned count)
{
    curl_multi_setopt(f->multi, CURLMOPT_MAXCONNECTS, (long)count);
}

bool fetcher_add(fetcher *f, CURL *transfer)
{
    if (curl_multi_add_handle(f->multi, transfer) != CURLM_OK)
        return false;
    uv_timer_start(&f->timeout, on_timeout, 0, 0); /* sooner than on_timer_change would have it */
    return true;
}

void fetcher_remove(fetcher *f, CURL *transfer)
{
    curl_multi_remove_handle(f->multi, transfer);
}
