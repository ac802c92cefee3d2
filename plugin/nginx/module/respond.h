/*
 * Responses at the siblings' port. They are written here, not by nginx's header filters, so that
 * nothing in the http block (gzip, add_header, sub_filter, charset) changes a copy on its way.
 */
#ifndef PLUGIN_NGINX_MODULE_RESPOND_H
#define PLUGIN_NGINX_MODULE_RESPOND_H

#include "plugin/nginx/module/entry.h"

/* A head with its status line, and room for `more_bytes` besides a few short lines. May be NULL. */
ngx_buf_t *respond_begin(ngx_http_request_t *r, ngx_uint_t status, size_t more_bytes);
/* Takes nginx's formats. */
void respond_put(ngx_buf_t *head, const char *format, ...);

/* Each gives the code to finalize the request with. */

/* The body is `prefix`, and then that of the entry's file if it has one. */
ngx_int_t respond_with(ngx_http_request_t *r, ngx_buf_t *head, slice prefix,
                       const cache_entry *entry);
/* 403 or 504. Unless `vary` is empty, the header `name` says what selects the variants. */
ngx_int_t respond_without(ngx_http_request_t *r, ngx_uint_t status, const char *name, slice vary);

#endif
