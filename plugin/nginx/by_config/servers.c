#include "plugin/nginx/by_config/servers.h"

#include <ctype.h>

#include "plugin/nginx/by_config/access.h"
#include "plugin/nginx/cache/hops.h"

enum { SIBLING_GRACE_MS = 1000 };

/*
 * nginx has one timeout for a response's head and for its body, and a body that has begun cannot be
 * replaced. With this one, the site's own proxy_read_timeout ends the wait, as with the origin.
 */
#define STREAMING_TIMEOUT "1d"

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
        "    proxy_buffer_size 64k; proxy_buffers 8 64k; proxy_busy_buffers_size 128k;\n"
        "    proxy_temp_file_write_size 128k; proxy_max_temp_file_size 0;\n"
        "    proxy_cookie_domain off; proxy_cookie_path off;\n"
        "    proxy_http_version 1.1; proxy_next_upstream error;\n"
        "    proxy_connect_timeout %ums; proxy_send_timeout %ums; proxy_read_timeout %ums;\n"
        "    proxy_ignore_headers X-Accel-Buffering; proxy_pass_header Server;\n"
        "    proxy_pass_header X-Accel-Charset; proxy_pass_header X-Accel-Limit-Rate;\n"
        "    proxy_intercept_errors on; recursive_error_pages on;\n",
        deadline_ms, deadline_ms, deadline_ms);
}

#define IGNORE_ALL_HEADERS                                                               \
    "        proxy_ignore_headers X-Accel-Redirect X-Accel-Expires X-Accel-Limit-Rate\n" \
    "            X-Accel-Buffering X-Accel-Charset Expires Cache-Control Set-Cookie"

#define REDIRECT_TO_ORIGIN                                      \
    "        add_header X-Accel-Redirect $http_peerd_origin;\n" \
    "        return 204;\n"

#define FAILURES_BUT_404 "301 302 308 400 401 403 410 414 429 494 500 501 502 503 504"
#define FAILURES "404 " FAILURES_BUT_404

/* A header's name as it is in nginx's variables. */
typedef struct variable_name {
    char text[32];
} variable_name;

static variable_name variable_of(const char *header)
{
    variable_name name = {""};
    for (size_t i = 0; header[i] && i < sizeof name.text - 1; i++)
        name.text[i] = (char)(header[i] == '-' ? '_' : tolower((unsigned char)header[i]));
    return name;
}

static void write_pick(cd_buf *out)
{
    cd_buf_puts(out, "    error_page 303 307 " FAILURES " = @failed;\n"
                     "\n    # The client's own path must not choose among these locations.\n"
                     "    if ($peerd_entered = 0) { set $peerd_entered 1; rewrite ^ /? last; }\n"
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
                     "    location = /nobody {\n" REDIRECT_TO_ORIGIN "    }\n");
}

static void write_fetch(cd_buf *out)
{
    cd_buf_puts(out, "\n    # Fetch it whole, then let peerd validate it and give its TTL.\n"
                     "    location @fetch {\n"
                     "        set $peerd_sibling $upstream_http_peerd_sibling;\n"
                     "        set $peerd_address $upstream_http_peerd_address;\n"
                     "        set $peerd_source $upstream_http_peerd_source;\n"
                     "        set $peerd_scheme $upstream_http_peerd_scheme;\n"
                     "        set $peerd_host $upstream_http_peerd_host;\n"
                     "        set $peerd_target $upstream_http_peerd_target;\n"
                     "        set $peerd_asked $upstream_http_peerd_asked;\n"
                     "        set $peerd_proof $upstream_http_peerd_proof;\n"
                     "        set $peerd_trust $upstream_http_peerd_trust;\n"
                     "        auth_request /spool;\n"
                     "        auth_request_set $peerd_status $upstream_status;\n"
                     "        auth_request_set $peerd_length $upstream_http_content_length;\n"
                     "        auth_request_set $peerd_large $peerd_is_large;\n"
                     "        auth_request_set $peerd_control $sent_http_cache_control;\n"
                     "        auth_request_set $peerd_cookie $upstream_http_set_cookie;\n"
                     "        auth_request_set $peerd_keep $upstream_http_x_accel_expires;\n"
                     "        auth_request_set $peerd_age $upstream_http_age;\n"
                     "        auth_request_set $peerd_date $upstream_http_date;\n"
                     "        auth_request_set $peerd_expires $upstream_http_expires;\n"
                     "        auth_request_set $peerd_vary $upstream_http_vary;\n"
                     "        auth_request_set $peerd_encoding $upstream_http_content_encoding;\n"
                     "        error_page 303 = @deliver;\n"
                     "        error_page 307 = @deliver_without_hop;\n"
                     "        error_page 404 = /nobody;\n"
                     "        error_page " FAILURES_BUT_404 " = @failed;\n"
                     "        proxy_pass http://$peerd_routes/judge;\n"
                     "        proxy_pass_request_headers off;\n"
                     "        proxy_set_header Connection \"\";\n"
                     "        proxy_set_header Peerd-Cache-Status $http_peerd_cache_status;\n"
                     "        proxy_set_header Peerd-Key $peerd_asked_key;\n"
                     "        proxy_set_header Peerd-Vary $peerd_vary;\n"
                     "        proxy_set_header Peerd-Encoding $peerd_encoding;\n"
                     "        proxy_set_header Peerd-Trust $peerd_trust;\n"
                     "        proxy_set_header Peerd-Length $peerd_length;\n"
                     "        proxy_set_header Peerd-Sibling $peerd_sibling;\n"
                     "        proxy_set_header Peerd-Asked $peerd_asked;\n"
                     "        proxy_set_header Peerd-Status $peerd_status;\n"
                     "        proxy_set_header Peerd-Cache-Control $peerd_control;\n"
                     "        proxy_set_header Peerd-Set-Cookie $peerd_cookie;\n"
                     "        proxy_set_header Peerd-X-Accel-Expires $peerd_keep;\n"
                     "        proxy_set_header Peerd-Age $peerd_age;\n"
                     "        proxy_set_header Peerd-Date $peerd_date;\n"
                     "        proxy_set_header Peerd-Expires $peerd_expires;\n");
    for (size_t i = 0; nginx_hop_header(i); i++) {
        const variable_name name = variable_of(nginx_hop_header(i));
        cd_buf_printf(out,
                      "        auth_request_set $peerd_%s $upstream_http_%s;\n"
                      "        proxy_set_header Peerd-Hop-%s $peerd_%s;\n",
                      name.text, name.text, nginx_hop_header(i), name.text);
    }
    cd_buf_puts(out, "    }\n");
}

/* For the locations that may talk to a sibling. */
static void write_sibling_request(unsigned wait_ms, cd_buf *out)
{
    cd_buf_printf(
        out,
        "        proxy_cache peerd_spool;\n"
        "        proxy_cache_key $request_id;\n" IGNORE_ALL_HEADERS " Vary;\n"
        "        proxy_bind $peerd_source;\n"
        "        proxy_connect_timeout %ums; proxy_send_timeout %ums;\n"
        "        proxy_set_header Host $peerd_host;\n"
        "        proxy_set_header X-Forwarded-Proto $peerd_scheme;\n"
        "        proxy_set_header Cache-Control only-if-cached;\n"
        "        proxy_set_header Peerd-Stored-Age 1;\n"
        "        proxy_set_header Pragma \"\";\n"
        "        proxy_set_header Authorization \"\";\n"
        "        proxy_set_header Proxy-Authorization \"\";\n"
        "        proxy_set_header Peerd-Proof $peerd_proof;\n"
        "        proxy_set_header Peerd-Want \"\"; proxy_set_header Peerd-Take \"\";\n"
        "        proxy_set_header Peerd-Stale \"\"; proxy_set_header Peerd-Headers \"\";\n"
        "        proxy_set_header X-Peerd-Asker \"\";\n"
        "        proxy_set_header Peerd-Origin \"\";\n"
        "        proxy_set_header Peerd-Key \"\";\n"
        "        proxy_set_header Peerd-Cache-Status \"\";\n",
        wait_ms, wait_ms);
}

static void write_spool(unsigned wait_ms, cd_buf *out)
{
    cd_buf_printf(out,
                  "    location = /spool {\n"
                  "        internal;\n"
                  "        proxy_pass http://$peerd_address$peerd_target;\n"
                  "        proxy_no_cache $peerd_is_large;\n"
                  "        proxy_read_timeout %ums;\n"
                  "        error_page 303 307 " FAILURES " = @declined;\n",
                  wait_ms);
    write_sibling_request(wait_ms, out);
    cd_buf_puts(out, "    }\n"
                     "    location @declined {\n"
                     "        return 204;\n"
                     "    }\n");
}

static void open_delivery(const char *name, unsigned wait_ms, cd_buf *out)
{
    cd_buf_printf(out,
                  "    location %s {\n"
                  "        set $peerd_keep $upstream_http_peerd_keep;\n"
                  "        add_header X-Accel-Expires $peerd_keep;\n"
                  "        proxy_pass http://$peerd_from;\n"
                  "        proxy_no_cache 1;\n"
                  "        proxy_read_timeout " STREAMING_TIMEOUT ";\n"
                  "        proxy_hide_header X-Accel-Expires;\n",
                  name);
    write_sibling_request(wait_ms, out);
}

static void write_deliveries(unsigned wait_ms, cd_buf *out)
{
    cd_buf_puts(out, "\n    # A streamed body may pause for as long as the site's own "
                     "proxy_read_timeout.\n");
    open_delivery("@deliver", wait_ms, out);
    cd_buf_puts(out, "    }\n"
                     "    # The same, from a sibling that has added itself to these headers.\n");
    open_delivery("@deliver_without_hop", wait_ms, out);
    for (size_t i = 0; nginx_hop_header(i); i++) {
        const char *header = nginx_hop_header(i);
        const variable_name name = variable_of(header);
        cd_buf_printf(out,
                      "        set $peerd_%s $upstream_http_peerd_hop_%s;\n"
                      "        proxy_hide_header %s; add_header %s $peerd_%s;\n",
                      name.text, name.text, header, header, name.text);
    }
    cd_buf_puts(out, "    }\n");
}

/* Tells peerd of a failure that its routes have not seen. */
static void write_failure_log(const char *log, cd_buf *out)
{
    if (*log)
        cd_buf_printf(out, "        access_log \"%s\" peerd_fallback if=$http_peerd_origin;\n",
                      log);
}

void nginx_write_router(const char *listen, const char *log, unsigned deadline_ms, cd_buf *out)
{
    open_server("The router gets the site's misses. It answers with a sibling's copy, or sends\n"
                "# nginx on to @peerd_origin.",
                listen, out);
    write_proxy_defaults(deadline_ms, out);
    cd_buf_puts(out, "    send_timeout " STREAMING_TIMEOUT ";\n");
    write_pick(out);
    write_fetch(out);
    write_spool(deadline_ms + SIBLING_GRACE_MS, out);
    write_deliveries(deadline_ms + SIBLING_GRACE_MS, out);
    cd_buf_puts(out, "    location @failed {\n");
    write_failure_log(log, out);
    cd_buf_puts(out, REDIRECT_TO_ORIGIN "    }\n"
                                        "}\n");
}

void nginx_write_fallback(const char *listen, const char *log, bool has_credential, cd_buf *out)
{
    open_server(
        "For when the router breaks off, as it does if a sibling dies inside a body. It is also\n"
        "# the upstream that has nothing, for the locations that serve from a cache alone.",
        listen, out);
    if (has_credential)
        cd_buf_puts(out,
                    "    if ($request = \"HEAD " NGINX_PROBE_PATH " HTTP/1.0\") { return 204; }\n");
    cd_buf_puts(out, "    location / {\n");
    write_failure_log(log, out);
    cd_buf_puts(out, "        if ($http_peerd_origin = \"\") { return 504 \"not cached\\n\"; "
                     "}\n" REDIRECT_TO_ORIGIN "    }\n"
                     "}\n");
}

void nginx_write_sibling_port(const site *where, const nginx_settings *settings,
                              unsigned deadline_ms, cd_buf *out)
{
    const endpoint listen = nginx_sibling_listen(where, settings);
    open_server(
        "Siblings get what is cached, fresh and public, and 504 for all else. peerd checks\n"
        "# who asks, and knows the lifetime that an object has left.",
        endpoint_text(&listen).text, out);
    write_proxy_defaults(deadline_ms, out);
    cd_buf_printf(out,
                  "    error_page 401 404 500 502 = @absent;\n"
                  "\n"
                  "    location / {\n"
                  "        auth_request /.peerd-vouch;\n"
                  "        auth_request_set $peerd_zone $upstream_http_peerd_zone;\n"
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
                  settings->zones.count > 1 ? "$peerd_zone" : settings->zones.at[0].name);
}
