#include "plugin/squid/config.h"

#include <ctype.h>

#include "digest/util/path.h"
#include "plugin/common/ip.h"
#include "plugin/squid/access_log.h"
#include "plugin/squid/site_conf.h"

/* squid.conf has no quoting that all of its directives honour, so odd names are refused. */
static bool config_path(const char *given, full_path *out, cd_error *err)
{
    if (!path_make_absolute(given, out))
        return CD_FAIL(err, CD_IO, "cannot make \"%s\" an absolute path", given);
    for (const char *c = out->text; *c; c++)
        if (!isalnum((unsigned char)*c) && (unsigned char)*c < 0x80 && !strchr("/._-+@,:=~", *c))
            return CD_FAIL(err, CD_INVALID,
                           "squid.conf cannot hold the path \"%s\"; choose one without spaces, "
                           "quotes or the like",
                           out->text);
    return true;
}

static bool helper_path(const squid_settings *settings, full_path *out, cd_error *err)
{
    if (settings->helper)
        return config_path(settings->helper, out, err);
    full_path beside;
    if (!path_beside_program("peerd-squid-helper", &beside))
        return CD_FAIL(err, CD_IO, "cannot tell where peerd is installed; set squid-helper");
    return config_path(beside.text, out, err);
}

/* Squid writes its default access log only while squid.conf has no access_log line at all. */
static bool keep_default_log(const squid_settings *settings, const full_path *ours, cd_buf *out,
                             cd_error *err)
{
    site_conf conf;
    const bool known = site_conf_read(settings, &conf);
    const char *name = strrchr(ours->text, '/') + 1;
    if (known && (conf.has_access_log ? conf.uses_our_log : strcmp(name, "access.log") == 0))
        return CD_FAIL(err, CD_INVALID,
                       "%s is Squid's own access log; give squid-access-log a file of its own, "
                       "such as peerd-access.log",
                       ours->text);
    if (!known)
        cd_buf_puts(out, "# Those lines end Squid's default access log. If squid.conf has no\n"
                         "# access_log of its own, add one, or give peerd squid-conf.\n");
    else if (!conf.has_access_log)
        cd_buf_printf(out,
                      "# Squid's default, which those lines would otherwise end.\n"
                      "access_log daemon:%.*saccess.log squid\n",
                      (int)(name - ours->text), ours->text);
    return true;
}

static bool write_logs(const squid_settings *settings, cd_buf *out, cd_error *err)
{
    full_path file;
    cd_buf_puts(out, "\n# What is cached, and what is asked for.\n");
    if (settings->store_log) {
        if (!config_path(settings->store_log, &file, err))
            return false;
        cd_buf_printf(out, "cache_store_log stdio:%s\n", file.text);
    } else {
        cd_buf_puts(out, "# peerd has no squid-store-log, so it cannot see a cache_dir.\n");
    }
    if (!settings->access_log) {
        cd_buf_puts(out, "# peerd has no squid-access-log, so it cannot see the memory cache, and\n"
                         "# its digest budget accrues only at idle-rate.\n");
        return true;
    }
    if (!config_path(settings->access_log, &file, err))
        return false;
    cd_buf_printf(out,
                  "logformat peerd %s\n"
                  "logformat peerd_brief %s\n"
                  "acl peerd_local hier_code HIER_NONE\n",
                  SQUID_LOG_FORMAT, SQUID_BRIEF_LOG_FORMAT);
    const unsigned one_in = (unsigned)settings->hit_sample;
    if (one_in > 1)
        cd_buf_printf(out,
                      "acl peerd_chance random %u/%u\n"
                      "acl peerd_hit_method method GET\n"
                      "acl peerd_hit_status http_status 200 304\n"
                      "acl peerd_skipped all-of peerd_chance peerd_hit_method peerd_hit_status\n",
                      one_in - 1, one_in);
    cd_buf_printf(out,
                  "access_log stdio:%s logformat=peerd_brief peerd_local%s\n"
                  "access_log stdio:%s logformat=peerd rotate=0 !peerd_local\n",
                  file.text, one_in > 1 ? " !peerd_skipped" : "", file.text);
    return keep_default_log(settings, &file, out, err);
}

/* Where the siblings use ports of their own, there is no telling which one they expect of us. */
static void write_icp_port(const site *where, const squid_settings *settings, cd_buf *out)
{
    bool standard = true;
    for (size_t i = 0; i < where->sibling_count; i++)
        standard &= where->siblings[i].icp_port == DEFAULT_ICP_PORT;
    if (!settings->icp_port && !standard) {
        cd_buf_puts(out, "# Set icp_port to the port that the siblings have for this Squid, or\n"
                         "# give peerd squid-icp-port.\n");
        return;
    }
    const unsigned port = settings->icp_port ? (unsigned)settings->icp_port : DEFAULT_ICP_PORT;
    cd_buf_printf(
        out,
        "# Each worker needs its own port to get its own replies. Siblings ask the first.\n"
        "icp_port %u${process_number}\n",
        port / 10 == 314 ? 315U : 314U);
    /* Squid's `if` has no "or", and nests badly. */
    for (unsigned process = 0; process <= 1; process++)
        cd_buf_printf(out, "if ${process_number} = %u\nicp_port %u\nendif\n", process, port);
}

/* A proxy on any IPv4 loopback address connects from 127.0.0.1, unless it binds its own. */
static bool add_source_addresses(ip_list *sources, const ip_address *proxy)
{
    if (!ip_list_add(sources, proxy))
        return false;
    if (!ip_is_loopback(proxy))
        return true;
    const ip_address localhost = ip_localhost(proxy);
    return ip_list_add(sources, &localhost);
}

/* A name that does not resolve when Squid starts would stop it, so Squid is given addresses. */
static void write_sibling_addresses(const site *where, cd_buf *out)
{
    ip_list sources = {0};
    for (size_t i = 0; i < where->sibling_count; i++) {
        const char *host = where->siblings[i].proxy.host;
        ip_list found = {0};
        if (ip_list_resolve(&found, host) != 0)
            cd_buf_printf(out, "# %s has no address, so it is denied. Generate this again later.\n",
                          host);
        for (size_t k = 0; k < found.count; k++)
            out->failed |= !add_source_addresses(&sources, &found.items[k]);
        ip_list_free(&found);
    }
    for (size_t i = 0; i < sources.count; i++)
        cd_buf_printf(out, "acl peerd_siblings src %s\n", ip_format(&sources.items[i]).text);
    if (sources.count == 0)
        cd_buf_puts(out, "acl peerd_siblings all-of !all\n");
    ip_list_free(&sources);
}

/* Squid takes a request in origin form as http, so one that was forwarded for https gets a 504. */
static void write_sibling_port(const site *where, uint16_t number, cd_buf *out)
{
    endpoint port = where->listen;
    port.port = number;
    cd_buf_printf(out,
                  "http_port %s accel vhost name=peerd_siblings\n"
                  "acl peerd_port myportname peerd_siblings\n"
                  "acl peerd_http proto HTTP\n"
                  "acl peerd_for_https req_header X-Forwarded-Proto -i ^https\n"
                  "deny_info 504:ERR_ONLY_IF_CACHED_MISS peerd_for_https\n"
                  "http_access deny peerd_port peerd_http peerd_for_https\n",
                  endpoint_text(&port).text);
}

static void write_serving(const site *where, const squid_settings *settings, cd_buf *out)
{
    cd_buf_puts(out, "\n# Siblings may ask for what is cached, and for nothing else.\n");
    write_sibling_addresses(where, out);
    if (settings->sibling_port)
        write_sibling_port(where, (uint16_t)settings->sibling_port, out);
    cd_buf_puts(out, "acl peerd_read method GET HEAD\n"
                     "acl peerd_if_cached req_header Cache-Control"
                     " (^|,)[[:space:]]*only-if-cached[[:space:]]*(,|$)\n"
                     "http_access allow peerd_siblings peerd_read peerd_if_cached !manager\n");
    if (settings->sibling_port)
        cd_buf_puts(out, "http_access deny peerd_port\n");
    cd_buf_puts(out, "icp_access allow peerd_siblings\nicp_hit_stale on\n");
    write_icp_port(where, settings, out);
}

static void write_routing(const site *where, const squid_settings *settings,
                          const full_path *helper, const full_path *socket, cd_buf *out)
{
    cd_buf_printf(out,
                  "\n# On a miss, the helper selects the siblings that may have the object. The\n"
                  "# always_direct line only calls it: it never matches.\n"
                  "external_acl_type peerd ttl=0 negative_ttl=0 cache=0 concurrency=1000"
                  " children-max=1 children-startup=1 ipv4 %%#>ru %s %s\n"
                  "acl peerd external peerd\n"
                  "acl peerd_get method GET\n"
                  "acl peerd_reload req_header Cache-Control -i no-cache|max-age=0\n"
                  "acl peerd_range req_header Range .\n"
                  "acl peerd_mark annotate_transaction peerd_asked_=1\n"
                  "acl peerd_asked note peerd_asked_\n"
                  "always_direct allow peerd_get !peerd_reload !peerd_range"
                  " !peerd_asked peerd_mark peerd !all\n"
                  "minimum_direct_rtt 0\n"
                  "minimum_direct_hops 0\n"
                  "icp_query_timeout %u\n"
                  "retry_on_error on\n"
                  "acl peerd_from_sibling hier_code SIBLING_HIT\n"
                  "reply_header_access X-Accel-Expires deny peerd_from_sibling\n",
                  helper->text, socket->text, (unsigned)settings->icp_timeout_ms);
    for (size_t i = 0; i < where->sibling_count; i++) {
        const sibling_spec *s = &where->siblings[i];
        cd_buf_printf(out,
                      "\ncache_peer %s sibling %u %u name=%s no-digest no-netdb-exchange"
                      " proxy-only connect-timeout=1\n",
                      s->proxy.host, s->proxy.port, s->icp_port, s->name);
        cd_buf_printf(out, "acl peerd_to_%zu note peerd_ %s\n", i + 1, s->name);
        cd_buf_printf(out, "cache_peer_access %s allow peerd_to_%zu\n", s->name, i + 1);
        cd_buf_printf(out, "cache_peer_access %s deny all\n", s->name);
    }
}

bool squid_write_config(const site *where, const void *settings, cd_buf *out, cd_error *err)
{
    cd_buf_printf(out,
                  SQUID_CONFIG_MARK "%s, from `digestctl config squid`.\n"
                                    "# Include this before squid.conf's http_access rules.\n",
                  where->name);
    if (!write_logs(settings, out, err))
        return false;
    if (where->sibling_count == 0) {
        cd_buf_puts(out, "\n# peerd has no siblings, so there is nothing to route.\n");
        return true;
    }
    full_path helper;
    full_path socket;
    if (!helper_path(settings, &helper, err))
        return false;
    if (!config_path(where->socket_path, &socket, err))
        return false;
    write_serving(where, settings, out);
    write_routing(where, settings, &helper, &socket, out);
    return true;
}
