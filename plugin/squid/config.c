/* The lines for squid.conf. doc/squid.md gives the reason for each. */
#include <ctype.h>
#include <limits.h>
#include <unistd.h>

#include "plugin/squid/access_log.h"
#include "plugin/squid/squid.h"

typedef struct path {
    char text[2 * PATH_MAX];
} path;

/* squid.conf has no quoting that all of its directives honour, so odd names are refused. */
static bool config_path(const char *given, path *out, cd_error *err)
{
    char cwd[PATH_MAX] = "";
    if (given[0] != '/' && !getcwd(cwd, sizeof cwd))
        return CD_FAIL(err, CD_IO, "cannot make \"%s\" an absolute path", given);
    snprintf(out->text, sizeof out->text, "%s%s%s", cwd, *cwd ? "/" : "", given);
    for (const char *c = out->text; *c; c++)
        if (!isalnum((unsigned char)*c) && (unsigned char)*c < 0x80 && !strchr("/._-+@,:=~", *c))
            return CD_FAIL(err, CD_INVALID,
                           "squid.conf cannot hold the path \"%s\"; choose one without spaces, "
                           "quotes or the like",
                           out->text);
    return true;
}

static bool helper_path(const squid_settings *settings, path *out, cd_error *err)
{
    if (settings->helper)
        return config_path(settings->helper, out, err);
    char own[PATH_MAX];
    size_t len = sizeof own;
    const char *slash = uv_exepath(own, &len) == 0 ? strrchr(own, '/') : NULL;
    if (!slash)
        return CD_FAIL(err, CD_IO, "cannot tell where peerd is installed; set squid-helper");
    path beside;
    snprintf(beside.text, sizeof beside.text, "%.*s/peerd-squid-helper", (int)(slash - own), own);
    return config_path(beside.text, out, err);
}

static bool write_logs(const squid_settings *settings, cd_buf *out, cd_error *err)
{
    path file;
    cd_buf_puts(out, "\n# What is cached, and what is asked for.\n");
    if (!settings->store_log)
        cd_buf_puts(out, "# peerd has no squid-store-log, so it advertises nothing new.\n");
    else if (config_path(settings->store_log, &file, err))
        cd_buf_printf(out, "cache_store_log stdio:%s\n", file.text);
    else
        return false;
    if (!settings->access_log)
        cd_buf_puts(out, "# peerd has no squid-access-log, so it earns only its idle rate.\n");
    else if (config_path(settings->access_log, &file, err))
        cd_buf_printf(out, "logformat peerd %s\naccess_log stdio:%s logformat=peerd\n",
                      SQUID_LOG_FORMAT, file.text);
    else
        return false;
    return true;
}

/* Where the siblings use ports of their own, there is no telling which one they expect of us. */
static void write_icp_port(const site *where, const squid_settings *settings, cd_buf *out)
{
    bool standard = true;
    for (size_t i = 0; i < where->sibling_count; i++)
        standard &= where->siblings[i].icp_port == DEFAULT_ICP_PORT;
    if (settings->icp_port || standard)
        cd_buf_printf(out, "icp_port %u\n",
                      settings->icp_port ? (unsigned)settings->icp_port : DEFAULT_ICP_PORT);
    else
        cd_buf_puts(out, "# Set icp_port to the port that the siblings have for this Squid, or\n"
                         "# give peerd squid-icp-port.\n");
}

static void write_serving(const site *where, const squid_settings *settings, cd_buf *out)
{
    cd_buf_puts(out, "\n# Siblings may ask for what is cached, and for nothing else.\n");
    write_icp_port(where, settings, out);
    for (size_t i = 0; i < where->sibling_count; i++) {
        const char *host = where->siblings[i].proxy.host;
        size_t first = 0;
        while (strcmp(where->siblings[first].proxy.host, host) != 0)
            first++;
        if (first == i)
            cd_buf_printf(out, "acl peerd_siblings src %s\n", host);
    }
    cd_buf_puts(out, "acl peerd_get method GET\n"
                     "acl peerd_if_cached req_header Cache-Control only-if-cached\n"
                     "icp_access allow peerd_siblings\n"
                     "http_access allow peerd_siblings peerd_get peerd_if_cached\n");
}

static void write_routing(const site *where, const path *helper, const path *socket, cd_buf *out)
{
    cd_buf_printf(out,
                  "\n# On a miss, the helper names the siblings that may have the object.\n"
                  "external_acl_type peerd ttl=0 negative_ttl=0 cache=0 concurrency=1000"
                  " children-max=1 children-startup=1 ipv4 %%#>ru %s %s\n"
                  "acl peerd external peerd\n"
                  "acl peerd_mark annotate_transaction peerd_asked_=1\n"
                  "acl peerd_asked note peerd_asked_\n"
                  "always_direct allow peerd_asked\n"
                  "always_direct deny peerd_get peerd_mark peerd\n"
                  "always_direct allow all\n"
                  "minimum_direct_rtt 0\n"
                  "minimum_direct_hops 0\n"
                  "icp_query_timeout 50\n",
                  helper->text, socket->text);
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
                  "# Peering for %s, from `digestctl config squid`.\n"
                  "# Include this before squid.conf's http_access rules.\n",
                  where->name);
    if (!write_logs(settings, out, err))
        return false;
    if (where->sibling_count == 0) {
        cd_buf_puts(out, "\n# peerd has no siblings, so there is nothing to route.\n");
        return true;
    }
    path helper;
    path socket;
    if (!helper_path(settings, &helper, err) || !config_path(where->socket_path, &socket, err))
        return false;
    write_serving(where, settings, out);
    write_routing(where, &helper, &socket, out);
    return true;
}
