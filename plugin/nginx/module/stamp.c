#include "plugin/nginx/module/stamp.h"

#include "plugin/nginx/cache/cache_file.h"
#include "plugin/nginx/module/purges.h"

/* Public URLs. */

static slice requested_host(const ngx_http_request_t *r)
{
    const slice name = slice_of_str(r->headers_in.server);
    const slice header = r->headers_in.host ? slice_of_str(r->headers_in.host->value) : name;
    const bool adds_port = header.len > name.len && header.at[name.len] == ':' &&
                           strncasecmp(header.at, name.at, name.len) == 0;
    return adds_port ? header : name;
}

/* Where the key has no host, every name that leads to the server shares the entry. */
static slice public_host(const ngx_http_request_t *r, const location_settings *location)
{
    if (location->key_has_host)
        return requested_host(r);
    const slice name = location->only_server_name;
    const slice asked = slice_of_str(r->headers_in.server);
    const bool is_by_name =
        name.len > 0 && asked.len == name.len && strncasecmp(asked.at, name.at, name.len) == 0;
    return is_by_name ? requested_host(r) : name;
}

/* Slices and background updates have their parent's URI, and includes have their own. */
static bool is_include(const ngx_http_request_t *r)
{
    return r->parent && (r->uri.len != r->main->uri.len ||
                         memcmp(r->uri.data, r->main->uri.data, r->uri.len) != 0);
}

slice stamp_public_url(ngx_http_request_t *r, const miss_subject *subject)
{
    const location_settings *location = ngx_http_get_module_loc_conf(r, ngx_http_peerd_module);
    const slice host = public_host(r, location);
    const size_t size = sizeof "http://?" + host.len + r->unparsed_uri.len +
                        (is_include(r) ? 3 * r->uri.len + r->args.len : 0);
    u_char *start = ngx_pnalloc(r->pool, size);
    if (!start)
        return slice_of("");
    u_char *to = host.len > 0 ? ngx_sprintf(start, "http://%*s", NGX_SLICE(host)) : start;
    if (is_include(r)) {
        // NOLINTNEXTLINE(performance-no-int-to-ptr): that is how nginx returns it
        to = (u_char *)ngx_escape_uri(to, r->uri.data, r->uri.len, NGX_ESCAPE_URI);
        to = r->args.len > 0 ? ngx_sprintf(to, "?%V", &r->args) : to;
    } else {
        to = ngx_sprintf(to, "%V", &r->unparsed_uri);
    }
    slice url = slice_of_bytes(start, (size_t)(to - start));
    if (location->key_lacks_query)
        url = slice_until(&url, '?');
    const cd_purge purge = {.kind = CD_PURGE_URL, .text = url};
    const bool is_in_key = host.len > 0 && cd_purge_matches(&purge, &(cd_copy){subject->url});
    return is_in_key || cd_purge_fault(&purge) ? slice_of("") : url;
}

/* Tags. */

static cd_tags new_tags(void)
{
    static char text[CD_TAGS_MAX_BYTES];
    return (cd_tags){text, sizeof text};
}

static slice keep_tags(ngx_pool_t *pool, const cd_tags *tags)
{
    char *kept = ngx_pnalloc(pool, tags->len + 1);
    return kept ? (slice){memcpy(kept, tags->text, tags->len), tags->len} : slice_of(CD_EVERY_TAG);
}

slice stamp_tags_of_head(ngx_pool_t *pool, slice head, const nginx_note *note)
{
    char *copy = ngx_pnalloc(pool, head.len + 1);
    if (!copy)
        return slice_of(CD_EVERY_TAG);
    cd_tags tags = new_tags();
    if (head.len > 0)
        memcpy(copy, head.at, head.len);
    nginx_head_tags(nginx_head_lines(copy, head.len), note, purges_tag_header(), &tags);
    return keep_tags(pool, &tags);
}

slice stamp_tags_of_response(ngx_pool_t *pool, const ngx_http_upstream_t *u)
{
    cd_tags tags = new_tags();
    header_cursor cursor = {&u->headers_in.headers.part};
    for (const ngx_table_elt_t *h; (h = header_next(&cursor));)
        cd_tags_add(&tags, slice_of_str(h->key), slice_of_str(h->value), purges_tag_header());
    return keep_tags(pool, &tags);
}

/* Notes. */

static slice write_note(ngx_pool_t *pool, const nginx_note *note)
{
    char *text = ngx_pnalloc(pool, nginx_note_bytes(note));
    if (!text)
        return slice_of("");
    nginx_note_write(note, text);
    return (slice){text, nginx_note_bytes(note)};
}

slice stamp_note(ngx_pool_t *pool, const cd_copy *copy, slice head, size_t room)
{
    nginx_note note = {.fetch = copy->fetch, .url = copy->url};
    if (nginx_head_is_http2(head))
        note.tags = copy->tags;
    if (nginx_note_bytes(&note) > room && note.tags.len > 0)
        note.tags = slice_of(CD_EVERY_TAG);
    if (nginx_note_bytes(&note) > room)
        note.url = slice_of("");
    return nginx_note_bytes(&note) > room ? slice_of("") : write_note(pool, &note);
}

/* nginx has filled in the file's header by now, but has written nothing. */
void stamp_response(ngx_http_request_t *r, const cd_copy *copy, size_t buffer_size)
{
    ngx_http_cache_t *cache = r->cache;
    ngx_event_pipe_t *pipe = r->upstream->pipe;
    const ngx_buf_t *old = pipe->buf_to_file;
    const size_t limit = ngx_min(buffer_size, NGINX_MAX_HEAD_BYTES);
    if (!old || (size_t)(old->last - old->pos) != cache->body_start || cache->body_start >= limit ||
        cache->body_start <= cache->header_start)
        return;
    const slice head =
        slice_of_bytes(old->pos + cache->header_start, cache->body_start - cache->header_start);
    const slice note = stamp_note(r->pool, copy, head, limit - cache->body_start);
    ngx_buf_t *noted = ngx_create_temp_buf(r->pool, cache->body_start + note.len);
    if (note.len == 0 || !noted)
        return;
    noted->last = mempcpy(mempcpy(noted->pos, old->pos, cache->body_start), note.at, note.len);
    cache->body_start += note.len;
    ((ngx_http_file_cache_header_t *)(void *)noted->pos)->body_start = (u_short)cache->body_start;
    pipe->buf_to_file = noted;
}

void stamp_revalidated(ngx_http_request_t *r, const ngx_http_cache_t *cache, off_t body_start,
                       const nginx_note *note)
{
    const slice text = write_note(r->pool, note);
    const int fd = open((const char *)cache->file.name.data, O_WRONLY | O_CLOEXEC);
    if (fd < 0)
        return;
    ngx_file_info_t info;
    if (ngx_fd_info(fd, &info) == 0 && ngx_file_uniq(&info) == cache->uniq &&
        ngx_file_size(&info) == cache->length)
        (void)!pwrite(fd, text.at, text.len, body_start - (off_t)text.len);
    close(fd);
}
