/*
 * The rest of a body that a sibling began, from the origin. A subrequest asks for it as the
 * location would, and writes it to a temporary file. It is used only if it is known to be the same
 * body.
 */
#ifndef PLUGIN_NGINX_MODULE_RESUME_H
#define PLUGIN_NGINX_MODULE_RESUME_H

#include "plugin/nginx/module/exchange.h"

#include <ngx_md5.h>

typedef struct body_resume body_resume;

struct body_resume {
    const sibling_copy *copy;
    void (*readable)(body_resume *resume); /* may be set to NULL, once nobody reads */
    off_t offset;                          /* in the body, of the next byte to read */
    /* With no validator, the origin must first repeat the bytes that the client has had. */
    bool compares;
    ngx_md5_t passed;
    ngx_md5_t repeated;
    off_t repeated_bytes;

    const ngx_http_upstream_t *first; /* that read the sibling's head */
    ngx_http_upstream_conf_t conf;
    ngx_int_t (*create_request)(ngx_http_request_t *r);
    ngx_int_t (*input_filter_init)(void *data);
    ngx_event_pipe_input_filter_pt input_filter;
    u_char range[sizeof "bytes=-" + NGX_OFF_T_LEN];
    bool asks_range;
    const ngx_temp_file_t *file; /* NULL until the origin's head has been accepted */
    off_t file_start;            /* in the body */
    enum { RESUME_RUNNING, RESUME_DONE, RESUME_FAILED } state;
};

/* `is_whole` says that the sibling cannot fail any more. */
void resume_init(body_resume *resume, const sibling_copy *copy, bool is_whole,
                 void (*readable)(body_resume *resume));
/* Takes each part of the body that the sibling did send. */
void resume_note(body_resume *resume, const u_char *bytes, size_t count);

bool resume_begin(body_resume *resume, ngx_http_request_t *r);
/* As fetch_read(). */
ssize_t resume_read(body_resume *resume, u_char *to, size_t size);

#endif
