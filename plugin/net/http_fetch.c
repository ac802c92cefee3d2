#include "plugin/net/http_fetch.h"

#include <stdlib.h>

#include "digest/util/address.h"
#include "digest/util/splitter.h"
#include "plugin/net/fetcher.h"

struct http_fetch {
    http_fetch_options options;
    fetcher *fetcher;
    CURL *transfer;
    struct curl_slist *headers;
    uv_timer_t idle_timer;
    unsigned status;
    bool has_ended;
    splitter lines;
};

/* A fetch can end inside one of libcurl's callbacks, so its transfer is removed only here. */
static void on_closed(uv_handle_t *timer)
{
    http_fetch *f = timer->data;
    if (f->fetcher && f->transfer)
        fetcher_remove(f->fetcher, f->transfer);
    curl_easy_cleanup(f->transfer);
    curl_slist_free_all(f->headers);
    fetcher_free(f->fetcher);
    splitter_free(&f->lines);
    free(f);
}

void http_fetch_cancel(http_fetch *f)
{
    if (!f)
        return;
    f->has_ended = true;
    uv_close((uv_handle_t *)&f->idle_timer, on_closed);
}

static void end(http_fetch *f, int error)
{
    if (f->has_ended)
        return;
    http_fetch_cancel(f);
    f->options.on_end(f->options.context, f->status, error);
}

static void on_idle(uv_timer_t *timer)
{
    end(timer->data, UV_ETIMEDOUT);
}

static void on_done(void *owner, CURLcode result)
{
    http_fetch *f = owner;
    long os_error = 0;
    curl_easy_getinfo(f->transfer, CURLINFO_OS_ERRNO, &os_error);
    if (result == CURLE_OK && f->status)
        end(f, 0);
    else if (os_error)
        end(f, uv_translate_sys_error((int)os_error));
    else
        end(f, result == CURLE_GOT_NOTHING || result == CURLE_PARTIAL_FILE ? UV_EOF : UV_EPROTO);
}

static size_t on_header(const char *data, size_t size, size_t count, void *context)
{
    (void)data;
    http_fetch *f = context;
    long status = 0;
    curl_easy_getinfo(f->transfer, CURLINFO_RESPONSE_CODE, &status);
    f->status = (unsigned)status;
    if (status != 200 || !f->options.on_line)
        end(f, status ? 0 : UV_EPROTO);
    uv_timer_again(&f->idle_timer);
    return f->has_ended ? 0 : size * count;
}

static size_t on_body(const char *data, size_t size, size_t count, void *context)
{
    http_fetch *f = context;
    slice piece = {data, size * count};
    slice line;
    while (!f->has_ended) {
        if (splitter_next(&f->lines, &piece, &line) == SPLIT_NEED_MORE) {
            uv_timer_again(&f->idle_timer);
            return size * count;
        }
        f->options.on_line(f->options.context, line);
    }
    return 0;
}

static bool add_headers(http_fetch *f)
{
    /* A name with no value removes a header that libcurl would add, unless it was given before. */
    const char *lines[] = {f->options.headers[0], f->options.headers[1], "Host:", "Accept:"};
    for (size_t i = 0; i < COUNT_OF(lines); i++) {
        if (!lines[i])
            continue;
        struct curl_slist *headers = curl_slist_append(f->headers, lines[i]);
        if (!headers)
            return false;
        f->headers = headers;
    }
    return true;
}

static bool start_transfer(http_fetch *f)
{
    const http_fetch_options *options = &f->options;
    endpoint to = {.port = options->port};
    char url[512];
    char source[sizeof "host!" + sizeof(ip_label)];
    snprintf(to.host, sizeof to.host, "%s", ip_format(&options->to).text);
    snprintf(url, sizeof url, "http://%s%s", endpoint_text(&to).text, options->path);
    snprintf(source, sizeof source, "host!%s", ip_format(&options->from).text);
    if (!add_headers(f))
        return false;
    CURL *t = f->transfer;
    curl_easy_setopt(t, CURLOPT_URL, url);
    curl_easy_setopt(t, CURLOPT_INTERFACE, source);
    curl_easy_setopt(t, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_0);
    curl_easy_setopt(t, CURLOPT_NOBODY, (long)!options->on_line);
    curl_easy_setopt(t, CURLOPT_HTTPHEADER, f->headers);
    curl_easy_setopt(t, CURLOPT_HEADERFUNCTION, on_header);
    curl_easy_setopt(t, CURLOPT_HEADERDATA, f);
    curl_easy_setopt(t, CURLOPT_WRITEFUNCTION, on_body);
    curl_easy_setopt(t, CURLOPT_WRITEDATA, f);
    curl_easy_setopt(t, CURLOPT_PRIVATE, f);
    return fetcher_add(f->fetcher, t);
}

http_fetch *http_fetch_start(uv_loop_t *loop, const http_fetch_options *options)
{
    http_fetch *f = calloc(1, sizeof *f);
    if (!f)
        return NULL;
    f->options = *options;
    f->idle_timer.data = f;
    uv_timer_init(loop, &f->idle_timer);
    uv_update_time(loop);
    uv_timer_start(&f->idle_timer, on_idle, options->idle_timeout_ms, options->idle_timeout_ms);
    f->fetcher = fetcher_new(loop, on_done, NULL);
    f->transfer = fetcher_new_transfer();
    if (f->fetcher && f->transfer && start_transfer(f))
        return f;
    http_fetch_cancel(f);
    return NULL;
}
