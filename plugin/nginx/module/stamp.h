/* What a purge can match in a copy, and the note that keeps it in the copy's file. */
#ifndef PLUGIN_NGINX_MODULE_STAMP_H
#define PLUGIN_NGINX_MODULE_STAMP_H

#include "plugin/nginx/cache/note.h"
#include "plugin/nginx/module/subject.h"

/* The pool owns the texts that these give. */

/* As visitors ask for it, or a path if several hosts may share the entry. Empty if it is the key's.
 */
slice stamp_public_url(ngx_http_request_t *r, const miss_subject *subject);
slice stamp_tags_of_head(ngx_pool_t *pool, slice head, const nginx_note *note);
slice stamp_tags_of_response(ngx_pool_t *pool, const ngx_http_upstream_t *u);

/* Of at most `room` bytes. It leaves out the URL if it must, and is empty if that is not enough. */
slice stamp_note(ngx_pool_t *pool, const cd_copy *copy, slice head, size_t room);
/* Adds the note to a response that nginx is about to store. */
void stamp_response(ngx_http_request_t *r, const cd_copy *copy, size_t buffer_size);
/* Replaces the note of the file that a request has revalidated, by one of the same size. */
void stamp_revalidated(ngx_http_request_t *r, const ngx_http_cache_t *cache, off_t body_start,
                       const nginx_note *note);

#endif
