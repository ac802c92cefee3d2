/* The lines for nginx.conf. doc/nginx-by-configuration.md follows a request through them. */
#include "digest/util/path.h"
#include "plugin/nginx/by_config/access_log.h"
#include "plugin/nginx/by_config/feed.h"
#include "plugin/nginx/by_config/servers.h"
#include "plugin/nginx/module_feed/feed.h"

/* For use between double quotes, where nginx has no way to write a dollar sign. */
static bool config_path(const char *given, const char *suffix, full_path *out, cd_error *err)
{
    if (!path_make_absolute(given, out))
        return CD_FAIL(err, CD_IO, "cannot make \"%s\" an absolute path", given);
    const size_t len = strlen(out->text);
    snprintf(out->text + len, sizeof out->text - len, "%s", suffix);
    if (!strpbrk(out->text, "\"\\$\r\n"))
        return true;
    return CD_FAIL(err, CD_INVALID,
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
        "#| recursive_error_pages on;\n"
        "#| if ($request_method != GET) {\n"
        "#|     set $peerd_direct 1;\n"
        "#|     error_page 418 = $peerd_origin;\n"
        "#|     return 418;\n"
        "#| }\n"
        "#| set $peerd_logged 1;\n"
        "#| proxy_pass http://peerd_router;\n"
        "#| proxy_pass_request_body off;\n"
        "#| proxy_http_version 1.1;\n"
        "#| proxy_set_header Connection \"\";\n"
        "#| proxy_set_header Content-Length \"\";\n"
        "#| proxy_set_header Peerd-Origin $peerd_origin;\n"
        "#| proxy_set_header Peerd-Key $peerd_key;\n"
        "#| proxy_set_header Peerd-Cache-Status $upstream_cache_status;\n"
        "#| proxy_next_upstream error timeout invalid_header;\n"
        "#| proxy_next_upstream_tries 0;\n"
        "#| proxy_next_upstream_timeout 0;\n");
}

static void write_credential(const site *where, cd_buf *out)
{
    if (where->credential_count > 0)
        cd_buf_printf(out,
                      "\n# Whoever reads this can read the siblings' objects, so let only root "
                      "read the file.\n"
                      "map \"\" $peerd_credential { default \"" NGINX_CREDENTIAL_LABEL "%s;\"; }\n",
                      where->credentials[0].local);
    else
        cd_buf_puts(out, "\nmap \"\" $peerd_credential { default \"\"; }\n");
    cd_buf_puts(out, "map $http_peerd_key $peerd_asked_key {\n"
                     "    \"~^" NGINX_CREDENTIAL_LABEL "\\w+;(.*)\" $1;\n"
                     "    default $http_peerd_key;\n"
                     "}\n");
}

static void write_variables(const nginx_settings *settings, cd_buf *out)
{
    cd_buf_printf(
        out,
        "\nmap \"\" $peerd_direct { default 0; }\n"
        "map \"\" $peerd_entered { default 0; }\n"
        "map \"\" $peerd_origin { default @peerd_origin; }\n"
        "map \"\" $peerd_routes { default peerd" NGINX_ROUTES "; }\n"
        "map \"\" $peerd_nowhere { default peerd_fallback/; }\n"
        "map \"\" $peerd_site_key { default \"%s\"; }\n"
        "\n# No sibling is asked for a request with credentials, an upgrade or a body, nor for\n"
        "# a decoded path that a header cannot hold.\n"
        "map $http_authorization$http_upgrade$content_length$http_transfer_encoding $peerd_key {\n"
        "    \"\" $peerd_credential$peerd_safe_key;\n"
        "}\n"
        "map $peerd_site_key $peerd_safe_key {\n"
        "    \"~[\\x00\\x0a\\x0d]|\\s$\" \"\";\n"
        "    default $peerd_site_key;\n"
        "}\n"
        "\n# Besides the GETs, peerd hears of each PURGE that nginx answered itself.\n"
        "map $peerd_direct$request_method$upstream_addr $peerd_logged { 1PURGE 1; }\n"
        "map $peerd_direct$request_method$upstream_addr $peerd_purged { 1PURGE 1; }\n"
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

/* Leaves `log` empty if there is none. */
static bool write_files(const nginx_settings *settings, full_path *log, cd_buf *out, cd_error *err)
{
    full_path file;
    const char *spool = settings->spool ? settings->spool : settings->zones.at[0].dir;
    if (!config_path(spool, settings->spool ? "" : "-spool", &file, err))
        return false;
    cd_buf_printf(out,
                  "\nproxy_cache_path \"%s\" keys_zone=peerd_spool:4m\n"
                  "    inactive=5s max_size=256m manager_files=1000 use_temp_path=off;\n\n",
                  file.text);
    if (!settings->access_log) {
        cd_buf_puts(
            out, "# peerd has no nginx-access-log, so its budget accrues only at the idle rate.\n");
        return true;
    }
    if (!config_path(settings->access_log, "", log, err))
        return false;
    cd_buf_printf(out,
                  "log_format peerd \"" NGINX_LOG_FORMAT " %s\";\n"
                  "log_format peerd_fallback \"" NGINX_LOG_FALLBACK
                  " $status - $peerd_asked_key\";\n"
                  "log_format peerd_purges \"" NGINX_PURGE_LOG_FORMAT " %s\";\n"
                  "# A server or location that has an access_log of its own needs these two too.\n"
                  "access_log \"%s\" peerd buffer=64k flush=200ms if=$peerd_logged;\n",
                  settings->keys.form.text, settings->keys.form.text, log->text);
    cd_buf_puts(out, "access_log \"");
    nginx_purge_log_path(log->text, out);
    cd_buf_puts(out, "\" peerd_purges if=$peerd_purged;\n");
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

bool nginx_write_config(const site *where, const void *opaque, cd_buf *out, cd_error *err)
{
    const nginx_settings *settings = opaque;
    if (settings->zones.count == 0)
        return nginx_module_write_config(where, DEFAULT_PROXY_PORT, out);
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
    write_credential(where, out);
    write_variables(settings, out);
    full_path log = {""};
    if (!write_files(settings, &log, out, err))
        return false;
    write_upstreams(where, router.text, fallback.text, out);
    nginx_write_router(router.text, log.text, deadline_ms, out);
    nginx_write_fallback(fallback.text, log.text, where->credential_count > 0, out);
    nginx_write_sibling_port(where, settings, deadline_ms, out);
    return true;
}
