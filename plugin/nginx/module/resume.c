#include "plugin/nginx/module/resume.h"

static body_resume *resume_of(const ngx_http_request_t *subrequest)
{
    return ngx_http_get_module_ctx(subrequest, ngx_http_peerd_module);
}

static slice strong_etag(const sibling_copy *copy)
{
    const slice etag = {(const char *)copy->entry.fields.etag, copy->entry.fields.etag_len};
    return slice_starts(etag, "\"") ? etag : slice_of("");
}

void resume_init(body_resume *resume, const sibling_copy *copy, bool is_whole,
                 void (*readable)(body_resume *resume))
{
    const bool has_validator =
        strong_etag(copy).len > 0 ||
        (copy->entry.fields.last_modified != -1 && copy->entry.fields.etag_len == 0);
    *resume =
        (body_resume){copy, readable,
                      .compares = !is_whole && !(has_validator && copy->body_bytes != HTTP_ABSENT)};
    ngx_md5_init(&resume->passed);
    ngx_md5_init(&resume->repeated);
}

void resume_note(body_resume *resume, const u_char *bytes, size_t count)
{
    resume->offset += (off_t)count;
    if (resume->compares)
        ngx_md5_update(&resume->passed, bytes, count);
}

/* The request. */

static bool is_conditional(slice name)
{
    return slice_is_anycase(name, "range") ||
           (name.len > 3 && slice_is_anycase((slice){name.at, 3}, "if-"));
}

/* The subrequest has its parent's headers, but for the client's own Range and conditions. */
static bool ask_for_range(ngx_http_request_t *r, body_resume *resume)
{
    static u_char name[] = "Range";
    static u_char lower_name[] = "range";
    ngx_list_t *headers = &r->headers_in.headers;
    header_cursor cursor = {&r->parent->headers_in.headers.part};
    ngx_table_elt_t *added;
    if (ngx_list_init(headers, r->pool, 20, sizeof *added) != NGX_OK)
        return false;
    for (const ngx_table_elt_t *h; (h = header_next(&cursor));) {
        if (is_conditional(slice_of_str(h->key)))
            continue;
        if (!(added = ngx_list_push(headers)))
            return false;
        *added = *h;
    }
    if (!(added = ngx_list_push(headers)))
        return false;
    const u_char *end = ngx_sprintf(resume->range, "bytes=%O-", resume->offset);
    *added = (ngx_table_elt_t){.hash = ngx_hash_key(lower_name, sizeof name - 1),
                               .key = {sizeof name - 1, name},
                               .value = {(size_t)(end - resume->range), resume->range},
                               .lowcase_key = lower_name};
    return true;
}

static ngx_int_t create_request(ngx_http_request_t *r)
{
    const body_resume *resume = resume_of(r);
    /* $slice_range must be the parent's, though the slice filter must leave the response alone. */
    const ngx_module_t *slices = settings_of(r)->slice_module;
    if (slices)
        r->ctx[slices->ctx_index] = r->parent->ctx[slices->ctx_index];
    r->upstream->cacheable = !resume->asks_range; /* nginx then leaves out Range and conditions */
    const ngx_int_t result = resume->create_request(r);
    r->upstream->cacheable = 0;
    if (slices)
        r->ctx[slices->ctx_index] = NULL;
    return result;
}

/* The response. */

static slice response_value(const ngx_http_upstream_t *u, const char *lower_name)
{
    header_cursor cursor = {&u->headers_in.headers.part};
    for (const ngx_table_elt_t *h; (h = header_next(&cursor));)
        if (slice_is_anycase(slice_of_str(h->key), lower_name))
            return slice_of_str(h->value);
    return slice_of("");
}

static bool is_alike(const body_resume *resume, const ngx_http_upstream_t *u,
                     const char *lower_name)
{
    const slice first = response_value(resume->first, lower_name);
    const slice second = response_value(u, lower_name);
    return first.len == second.len && memcmp(first.at, second.at, first.len) == 0;
}

static bool is_same_body(body_resume *resume, const ngx_http_upstream_t *u)
{
    const int64_t length = resume->copy->body_bytes;
    if (!is_alike(resume, u, "content-encoding") ||
        (!resume->compares &&
         (!is_alike(resume, u, "etag") || !is_alike(resume, u, "last-modified"))))
        return false;
    if (resume->asks_range && u->headers_in.status_n == NGX_HTTP_PARTIAL_CONTENT) {
        u_char rest[sizeof "bytes -/" + 3 * NGX_OFF_T_LEN] = "";
        ngx_sprintf(rest, "bytes %O-%L/%L", resume->offset, length - 1, length);
        resume->file_start = resume->offset;
        return slice_is(response_value(u, "content-range"), (const char *)rest);
    }
    const off_t stated = u->headers_in.content_length_n;
    return u->headers_in.status_n == resume->copy->status && is_alike(resume, u, "content-range") &&
           (stated < 0 || length == HTTP_ABSENT || stated == length);
}

static void tell_reader(body_resume *resume)
{
    if (resume->readable)
        resume->readable(resume);
}

/* The reader runs after this turn of the pipe, which has written the bytes by then. */
static ngx_int_t on_input(ngx_event_pipe_t *pipe, ngx_buf_t *buffer)
{
    body_resume *resume = resume_of(pipe->output_ctx);
    tell_reader(resume);
    return resume->readable ? resume->input_filter(pipe, buffer) : NGX_ERROR;
}

static ngx_int_t begin_body(void *data)
{
    ngx_http_request_t *r = data;
    ngx_http_upstream_t *u = r->upstream;
    body_resume *resume = resume_of(r);
    if (!is_same_body(resume, u)) {
        ngx_log_error(NGX_LOG_ERR, r->connection->log, 0,
                      "peerd: the origin no longer has the response that a sibling began");
        return NGX_ERROR;
    }
    if (resume->input_filter_init(data) != NGX_OK)
        return NGX_ERROR;
    resume->input_filter = u->pipe->input_filter;
    resume->file = u->pipe->temp_file;
    u->pipe->input_filter = on_input;
#if NGX_THREADS || NGX_COMPAT
    u->pipe->thread_handler = NULL;
#endif
    u->headers_in.status_n = 0; /* proxy_store keeps only a 200, and deletes any other file */
    return NGX_OK;
}

static ngx_int_t ask_origin(ngx_http_request_t *r)
{
    body_resume *resume = resume_of(r);
    ngx_http_upstream_t *u = NULL;
    if (resume->asks_range && !ask_for_range(r, resume))
        return NGX_ERROR;
    const ngx_int_t result = upstream_prepare(r, &u);
    if (!u)
        return result;
    resume->conf = *u->conf;
    resume->conf.cache = 0;
    resume->conf.store = 1;
    resume->conf.no_cache = NULL;
    resume->conf.intercept_errors = 0;
    resume->conf.ignore_headers |=
        NGX_HTTP_UPSTREAM_IGN_XA_REDIRECT | NGX_HTTP_UPSTREAM_IGN_XA_BUFFERING;
    resume->create_request = u->create_request;
    resume->input_filter_init = u->input_filter_init;
    u->conf = &resume->conf;
    u->create_request = create_request;
    u->input_filter_init = begin_body;
    ngx_http_upstream_init(r);
    return NGX_DONE;
}

/* The reader reports a failure. Here it would bring an error page, or end the connection. */
static ngx_int_t on_end(ngx_http_request_t *r, void *data, ngx_int_t code)
{
    (void)r;
    body_resume *resume = data;
    if (resume->state == RESUME_RUNNING)
        resume->state = code == NGX_OK && resume->file ? RESUME_DONE : RESUME_FAILED;
    tell_reader(resume);
    return NGX_OK;
}

bool resume_begin(body_resume *resume, ngx_http_request_t *r)
{
    ngx_http_post_subrequest_t *end = ngx_palloc(r->pool, sizeof *end);
    ngx_http_request_t *subrequest;
    resume->state = RESUME_FAILED;
    if (!end ||
        ngx_http_subrequest(r, &r->uri, &r->args, &subrequest, end,
                            NGX_HTTP_SUBREQUEST_CLONE | NGX_HTTP_SUBREQUEST_BACKGROUND) != NGX_OK)
        return false;
    *end = (ngx_http_post_subrequest_t){on_end, resume};
    resume->state = RESUME_RUNNING;
    resume->first = r->upstream;
    resume->asks_range = !resume->compares && resume->copy->status == NGX_HTTP_OK;
    if (r->method == NGX_HTTP_HEAD) {
        subrequest->method = NGX_HTTP_GET;
        subrequest->method_name = ngx_http_core_get_method;
    }
    subrequest->header_only = 1;
    subrequest->content_handler = ask_origin;
    ngx_http_set_ctx(subrequest, resume, ngx_http_peerd_module);
    return true;
}

/* Reading. */

static ssize_t read_at(body_resume *resume, off_t offset, u_char *to, size_t size)
{
    const off_t at = offset - resume->file_start;
    if (resume->file && at < resume->file->offset) {
        const ssize_t count = pread(resume->file->file.fd, to,
                                    (size_t)ngx_min((off_t)size, resume->file->offset - at), at);
        return count > 0 ? count : NGX_ERROR;
    }
    return resume->state == RESUME_RUNNING ? NGX_AGAIN
           : resume->state == RESUME_DONE  ? 0
                                           : NGX_ERROR;
}

/* `to` is only room to work in. */
static ngx_int_t compare(body_resume *resume, u_char *to, size_t size)
{
    while (resume->repeated_bytes < resume->offset) {
        const size_t wanted = (size_t)ngx_min((off_t)size, resume->offset - resume->repeated_bytes);
        const ssize_t count = read_at(resume, resume->repeated_bytes, to, wanted);
        if (count <= 0)
            return count == NGX_AGAIN ? NGX_AGAIN : NGX_ERROR;
        ngx_md5_update(&resume->repeated, to, (size_t)count);
        resume->repeated_bytes += count;
    }
    cd_key passed;
    cd_key repeated;
    ngx_md5_final(passed.bytes, &resume->passed);
    ngx_md5_final(repeated.bytes, &resume->repeated);
    resume->compares = false;
    return cd_key_equal(&passed, &repeated) ? NGX_OK : NGX_ERROR;
}

ssize_t resume_read(body_resume *resume, u_char *to, size_t size)
{
    const ngx_int_t compared = !resume->compares ? NGX_OK
                               : resume->file || resume->state != RESUME_RUNNING
                                   ? compare(resume, to, size)
                                   : NGX_AGAIN;
    if (compared == NGX_ERROR) {
        resume->state = RESUME_FAILED;
        resume->file = NULL;
    }
    const ssize_t count =
        compared == NGX_AGAIN ? NGX_AGAIN : read_at(resume, resume->offset, to, size);
    resume->offset += count > 0 ? count : 0;
    return count;
}
