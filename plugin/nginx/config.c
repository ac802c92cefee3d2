/* The lines for nginx.conf. doc/nginx.md follows a request through them. */
#include <limits.h>
#include <unistd.h>

#include "plugin/nginx/access_log.h"
#include "plugin/nginx/feed.h"

enum { SIBLING_GRACE_MS = 1000 };

typedef struct path {
    char text[2 * PATH_MAX];
} path;

/* For use between double quotes, where nginx has no way to write a dollar sign. */
static bool config_path(const char *given, const char *suffix, path *out, cd_error *err)
{
    char cwd[PATH_MAX] = "";
    if (given[0] != '/' && !getcwd(cwd, sizeof cwd))
        return CD_FAIL(err, CD_IO, "cannot make \"%s\" an absolute path", given);
    snprintf(out->text, sizeof out->text, "%s%s%s%s", cwd, *cwd ? "/" : "", given, suffix);
    return !strpbrk(out->text, "\"\\$\r\n") ||
           CD_FAIL(err, CD_INVALID,
                   "nginx.conf cannot hold the path \"%s\"; choose one without quotes, "
                   "backslashes or dollar signs",
                   out->text);
}

static void write_preamble(const site *where, cd_buf *out)
{
    cd_buf_printf(out, "# Peering for %s, from `digestctl config nginx`, for the http block.\n",
                  where->name);
    cd_buf_puts(
        out,
        "#\n"
        "# Copy the location that caches, and name the copy @peerd_origin. In the original, put\n"
        "# these lines in place of proxy_pass. `sed -n 's/^#| //p'` takes them out of this file.\n"
        "#\n"
        "#| set $peerd_on 1;\n"
        "#| recursive_error_pages on;\n"
        "#| if ($peerd_direct) { error_page 418 = $peerd_origin; return 418; }\n"
        "#| proxy_pass http://peerd_router/$peerd_origin;\n"
        "#| proxy_http_version 1.1;\n"
        "#| proxy_set_header Connection \"\";\n"
        "#| proxy_set_header Peerd-Key $peerd_key_header;\n"
        "#| proxy_set_header Peerd-Cache-Status $upstream_cache_status;\n"
        "#| proxy_next_upstream error timeout invalid_header;\n"
        "#| proxy_next_upstream_tries 0;\n"
        "#| proxy_next_upstream_timeout 0;\n");
}

static void write_variables(const nginx_settings *settings, cd_buf *out)
{
    cd_buf_printf(out,
                  "\nmap \"\" $peerd_on { default 0; }\n"
                  "map \"\" $peerd_origin { default @peerd_origin; }\n"
                  "map \"\" $peerd_routes { default peerd" NGINX_ROUTES "; }\n"
                  "map \"\" $peerd_nowhere { default peerd_fallback/absent; }\n"
                  "map \"\" $peerd_key { default \"%s\"; }\n"
                  "\n# A decoded path may hold what a header cannot.\n"
                  "map $peerd_key $peerd_key_header {\n"
                  "    \"~[\\x00\\x0a\\x0d]|\\s$\" \"\";\n"
                  "    default $peerd_key;\n"
                  "}\n"
                  "\n# Only a plain GET or HEAD without credentials may be put to a sibling.\n"
                  "map $request_method:$http_authorization$http_upgrade$content_length"
                  "$http_transfer_encoding $peerd_direct {\n"
                  "    GET: 0;\n"
                  "    HEAD: 0;\n"
                  "    default 1;\n"
                  "}\n"
                  "\n# The router's way back to the location that the site named.\n"
                  "map $request $peerd_return {\n"
                  "    \"~^\\S+ /(@\\S+) \" $1;\n"
                  "    default @peerd_origin;\n"
                  "}\n"
                  "\n# From 10 MB, an object is streamed from the sibling and not spooled.\n"
                  "map $upstream_http_content_length $peerd_is_large {\n"
                  "    volatile;\n"
                  "    ~^\\d\\d\\d\\d\\d\\d\\d\\d 1;\n"
                  "}\n"
                  "map $peerd_large $peerd_from {\n"
                  "    1 $peerd_address$peerd_target;\n"
                  "    default $peerd_nowhere;\n"
                  "}\n",
                  settings->keys.form.text);
}

static bool write_files(const nginx_settings *settings, cd_buf *out, cd_error *err)
{
    path file;
    if (!(settings->spool ? config_path(settings->spool, "", &file, err)
                          : config_path(settings->zone.dir, "-spool", &file, err)))
        return false;
    cd_buf_printf(out,
                  "\nproxy_cache_path \"%s\" keys_zone=peerd_spool:4m\n"
                  "    inactive=5s max_size=256m manager_files=1000 use_temp_path=off;\n\n",
                  file.text);
    if (!settings->access_log) {
        cd_buf_puts(out, "# peerd has no nginx-access-log, so it earns only its idle rate.\n");
        return true;
    }
    if (!config_path(settings->access_log, "", &file, err))
        return false;
    cd_buf_printf(out,
                  "# A server or location that has an access_log of its own needs this one too.\n"
                  "log_format peerd \"" NGINX_LOG_FORMAT "\";\n"
                  "access_log \"%s\" peerd buffer=64k flush=200ms if=$peerd_on;\n",
                  file.text);
    return true;
}

static void write_upstreams(const site *where, const char *router, const char *fallback,
                            cd_buf *out)
{
    cd_buf_printf(out,
                  "\nupstream peerd {\n"
                  "    server %s;\n"
                  "    keepalive 16;\n"
                  "    keepalive_timeout 10s;\n"
                  "}\n"
                  "upstream peerd_router {\n"
                  "    server %s max_fails=0;\n"
                  "    server %s max_fails=0 backup;\n"
                  "    keepalive 16;\n"
                  "}\n"
                  "upstream peerd_fallback {\n"
                  "    server %s;\n"
                  "}\n",
                  endpoint_text(&where->plain).text, router, fallback, fallback);
}

/* A server inherits what the site set in the http block. None of that may apply a second time. */
static void open_server(const char *comment, const char *listen, cd_buf *out)
{
    cd_buf_printf(out,
                  "\n# %s\n"
                  "server {\n"
                  "    listen %s;\n"
                  "    access_log off; gzip off; expires off; charset off; ssi off;\n"
                  "    auth_basic off; auth_request off; satisfy all; allow all;\n"
                  "    limit_req_dry_run on; limit_conn_dry_run on; limit_rate 0;\n"
                  "    underscores_in_headers on; large_client_header_buffers 8 64k;\n",
                  comment, listen);
}

static void write_proxy_defaults(unsigned deadline_ms, cd_buf *out)
{
    cd_buf_printf(
        out,
        "    proxy_cache off; proxy_cache_bypass \"\"; proxy_cache_lock off;\n"
        "    proxy_cache_min_uses 1; proxy_cache_use_stale off; proxy_cache_revalidate off;\n"
        "    proxy_cache_background_update off; proxy_cache_valid 200 1m;\n"
        "    proxy_buffering on; proxy_redirect off; proxy_bind off;\n"
        "    proxy_cookie_domain off; proxy_cookie_path off;\n"
        "    proxy_http_version 1.1; proxy_next_upstream error;\n"
        "    proxy_connect_timeout %ums; proxy_send_timeout %ums; proxy_read_timeout %ums;\n"
        "    proxy_ignore_headers X-Accel-Buffering; proxy_pass_header Server;\n"
        "    proxy_intercept_errors on; recursive_error_pages on;\n",
        deadline_ms, deadline_ms, deadline_ms);
}

#define IGNORE_ALL_HEADERS                                                               \
    "        proxy_ignore_headers X-Accel-Redirect X-Accel-Expires X-Accel-Limit-Rate\n" \
    "            X-Accel-Buffering X-Accel-Charset Expires Cache-Control Set-Cookie"

#define ANSWER_NOBODY                                      \
    "        add_header X-Accel-Redirect $peerd_return;\n" \
    "        return 204;\n"

#define FAILURES "301 302 307 308 400 401 403 404 410 414 429 494 500 501 502 503 504"

static void write_pick(cd_buf *out)
{
    cd_buf_puts(out, "    error_page 303 " FAILURES " = /nobody;\n"
                     "\n"
                     "    location / {\n"
                     "        error_page 303 = @fetch;\n"
                     "        error_page " FAILURES " = /nobody;\n"
                     "        proxy_pass http://$peerd_routes/pick;\n"
                     "        proxy_pass_request_headers off;\n"
                     "        proxy_set_header Connection \"\";\n"
                     "        proxy_set_header Peerd-Key $http_peerd_key;\n"
                     "        proxy_set_header Peerd-Cache-Status $http_peerd_cache_status;\n"
                     "    }\n"
                     "    location = /nobody {\n" ANSWER_NOBODY "    }\n");
}

static void write_fetch(cd_buf *out)
{
    cd_buf_puts(out,
                "\n    # Fetch it whole, then let peerd judge it and say how long it may live.\n"
                "    location @fetch {\n"
                "        set $peerd_sibling $upstream_http_peerd_sibling;\n"
                "        set $peerd_address $upstream_http_peerd_address;\n"
                "        set $peerd_source $upstream_http_peerd_source;\n"
                "        set $peerd_scheme $upstream_http_peerd_scheme;\n"
                "        set $peerd_host $upstream_http_peerd_host;\n"
                "        set $peerd_target $upstream_http_peerd_target;\n"
                "        set $peerd_asked $upstream_http_peerd_asked;\n"
                "        auth_request /spool;\n"
                "        auth_request_set $peerd_status $upstream_status;\n"
                "        auth_request_set $peerd_large $peerd_is_large;\n"
                "        auth_request_set $peerd_control $sent_http_cache_control;\n"
                "        auth_request_set $peerd_cookie $upstream_http_set_cookie;\n"
                "        auth_request_set $peerd_keep $upstream_http_x_accel_expires;\n"
                "        auth_request_set $peerd_age $upstream_http_age;\n"
                "        auth_request_set $peerd_date $upstream_http_date;\n"
                "        auth_request_set $peerd_expires $upstream_http_expires;\n"
                "        error_page 303 = @deliver;\n"
                "        error_page " FAILURES " = /nobody;\n"
                "        proxy_pass http://$peerd_routes/judge;\n"
                "        proxy_pass_request_headers off;\n"
                "        proxy_set_header Connection \"\";\n"
                "        proxy_set_header Peerd-Cache-Status $http_peerd_cache_status;\n"
                "        proxy_set_header Peerd-Sibling $peerd_sibling;\n"
                "        proxy_set_header Peerd-Asked $peerd_asked;\n"
                "        proxy_set_header Peerd-Status $peerd_status;\n"
                "        proxy_set_header Peerd-Cache-Control $peerd_control;\n"
                "        proxy_set_header Peerd-Set-Cookie $peerd_cookie;\n"
                "        proxy_set_header Peerd-X-Accel-Expires $peerd_keep;\n"
                "        proxy_set_header Peerd-Age $peerd_age;\n"
                "        proxy_set_header Peerd-Date $peerd_date;\n"
                "        proxy_set_header Peerd-Expires $peerd_expires;\n"
                "    }\n");
}

/* For the two locations that may talk to a sibling. */
static void write_sibling_request(unsigned wait_ms, cd_buf *out)
{
    cd_buf_printf(out,
                  "        proxy_cache peerd_spool;\n"
                  "        proxy_cache_key $request_id;\n" IGNORE_ALL_HEADERS " Vary;\n"
                  "        proxy_bind $peerd_source;\n"
                  "        proxy_connect_timeout %ums; proxy_read_timeout %ums;\n"
                  "        proxy_set_header Host $peerd_host;\n"
                  "        proxy_set_header X-Forwarded-Proto $peerd_scheme;\n"
                  "        proxy_set_header Cache-Control only-if-cached;\n"
                  "        proxy_set_header Pragma \"\";\n"
                  "        proxy_set_header Authorization \"\";\n"
                  "        proxy_set_header Proxy-Authorization \"\";\n"
                  "        proxy_set_header Peerd-Key \"\";\n"
                  "        proxy_set_header Peerd-Cache-Status \"\";\n",
                  wait_ms, wait_ms);
}

static void write_spool(unsigned wait_ms, cd_buf *out)
{
    cd_buf_puts(out, "    location = /spool {\n"
                     "        internal;\n"
                     "        proxy_pass http://$peerd_address$peerd_target;\n"
                     "        proxy_no_cache $peerd_is_large;\n"
                     "        error_page 303 " FAILURES " = @declined;\n");
    write_sibling_request(wait_ms, out);
    cd_buf_puts(out, "    }\n"
                     "    location @declined {\n"
                     "        return 204;\n"
                     "    }\n"
                     "    location @deliver {\n"
                     "        set $peerd_keep $upstream_http_peerd_keep;\n"
                     "        proxy_pass http://$peerd_from;\n"
                     "        proxy_no_cache 1;\n");
    write_sibling_request(wait_ms, out);
    cd_buf_puts(out, "        add_header X-Accel-Expires $peerd_keep;\n"
                     "        # What the sibling added is not for the site's clients.\n"
                     "        proxy_hide_header Age; proxy_hide_header Via;\n"
                     "        proxy_hide_header X-Cache; proxy_hide_header X-Cache-Lookup;\n"
                     "        proxy_hide_header Cache-Status; proxy_hide_header X-Varnish;\n"
                     "    }\n");
}

static void write_router(const char *router, const char *fallback, unsigned deadline_ms,
                         cd_buf *out)
{
    open_server("The router gets the site's misses. It answers with a sibling's copy, or sends\n"
                "# nginx on to @peerd_origin.",
                router, out);
    write_proxy_defaults(deadline_ms, out);
    write_pick(out);
    write_fetch(out);
    write_spool(deadline_ms + SIBLING_GRACE_MS, out);
    cd_buf_puts(out, "}\n");

    open_server("For when the router breaks off, as it does if a sibling dies inside a body.",
                fallback, out);
    cd_buf_puts(out, "    location / {\n" ANSWER_NOBODY "    }\n"
                     "    location = /absent {\n"
                     "        return 504 \"not cached\\n\";\n"
                     "    }\n"
                     "}\n");
}

static void write_sibling_port(const site *where, const nginx_settings *settings,
                               unsigned deadline_ms, cd_buf *out)
{
    const endpoint listen = nginx_sibling_listen(where, settings);
    open_server("Siblings get what is cached, fresh and public, and 504 for all else. peerd knows\n"
                "# their addresses, and the lifetime that an object has left.",
                endpoint_text(&listen).text, out);
    write_proxy_defaults(deadline_ms, out);
    cd_buf_printf(out,
                  "    error_page 401 404 500 502 = @absent;\n"
                  "\n"
                  "    location / {\n"
                  "        auth_request /.peerd-vouch;\n"
                  "        auth_request_set $peerd_stored_key $upstream_http_peerd_key;\n"
                  "        auth_request_set $peerd_age $upstream_http_peerd_age;\n"
                  "        auth_request_set $peerd_keep $upstream_http_peerd_keep;\n"
                  "        proxy_pass http://$peerd_nowhere;\n"
                  "        proxy_pass_request_headers off;\n"
                  "        proxy_set_header Host peerd_fallback;\n"
                  "        proxy_intercept_errors off;\n"
                  "        proxy_cache %s;\n"
                  "        proxy_cache_key $peerd_stored_key;\n"
                  "        proxy_no_cache 1;\n" IGNORE_ALL_HEADERS ";\n"
                  "        proxy_hide_header Age;\n"
                  "        add_header Age $peerd_age;\n"
                  "        add_header X-Accel-Expires $peerd_keep;\n"
                  "    }\n"
                  "    location = /.peerd-vouch {\n"
                  "        internal;\n"
                  "        proxy_pass http://$peerd_routes/vouch;\n"
                  "        proxy_pass_request_body off;\n"
                  "        proxy_intercept_errors off;\n"
                  "        proxy_set_header Connection \"\";\n"
                  "        proxy_set_header Content-Length \"\";\n"
                  "        proxy_set_header Via \"\";\n"
                  "        proxy_set_header Host $http_host;\n"
                  "        proxy_set_header Peerd-Client $realip_remote_addr;\n"
                  "        proxy_set_header Peerd-Request $request;\n"
                  "    }\n"
                  "    location @absent {\n"
                  "        return 504 \"not cached\\n\";\n"
                  "    }\n"
                  "}\n",
                  settings->zone.name);
}

bool nginx_write_config(const site *where, const void *opaque, cd_buf *out, cd_error *err)
{
    const nginx_settings *settings = opaque;
    if (!*settings->zone.dir)
        return CD_FAIL(err, CD_INVALID,
                       "peerd does not know nginx's cache; start it with nginx-cache-path and "
                       "nginx-cache-key, copied from the site's proxy_cache_path and "
                       "proxy_cache_key");
    if (!where->plain.port)
        return CD_FAIL(err, CD_INVALID,
                       "nginx must reach peerd without TLS; give peerd a plain listener on "
                       "loopback");
    if (settings->router.port == UINT16_MAX)
        return CD_FAIL(err, CD_INVALID, "nginx-router needs the next port too; give a lower one");
    endpoint next_port = settings->router;
    next_port.port++;
    const endpoint_label router = endpoint_text(&settings->router);
    const endpoint_label fallback = endpoint_text(&next_port);
    const unsigned deadline_ms = (unsigned)(1000 * settings->deadline_s + 0.5);

    write_preamble(where, out);
    write_variables(settings, out);
    if (!write_files(settings, out, err))
        return false;
    write_upstreams(where, router.text, fallback.text, out);
    write_router(router.text, fallback.text, deadline_ms, out);
    write_sibling_port(where, settings, deadline_ms, out);
    return true;
}
