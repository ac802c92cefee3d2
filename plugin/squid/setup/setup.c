#include "plugin/squid/setup/setup.h"

#include <stdlib.h>

#include "plugin/net/ip.h"
#include "plugin/setup/process.h"
#include "plugin/squid/config/config.h"
#include "plugin/squid/setup/reload.h"
#include "plugin/squid/site/conf_reader.h"
#include "plugin/squid/site/settings.h"

#define LOGS "/var/log/squid/"

enum { MAX_CONFLICTS = 8 };

/* A line of the site's that would turn off what the generated lines turn on. */
typedef struct conflict {
    file_path path;
    line_range lines;
} conflict;

typedef struct squid_details {
    file_path pid_file;
    file_path store_log; /* the site's own, or empty */
    file_path generated; /* the included file with the generated lines, or empty */
    bool has_access_rule;
    bool has_workers;
    bool has_rock;
    conflict conflicts[MAX_CONFLICTS];
    size_t conflict_count;
} squid_details;

static bool note_port(proxy_site *proxy, const squid_directive *d, cd_error *err)
{
    slice options = d->arguments;
    const slice address = squid_conf_word(&options);
    options = slice_until(&options, '#');
    endpoint where = {"0.0.0.0"};
    bool is_valid;
    if (slice_has(address, ":"))
        is_valid = endpoint_parse(address, 0, &where, err);
    else
        is_valid = port_parse(address, &where.port, err);
    if (!is_valid)
        return CD_FAIL(err, CD_INVALID, "\"%.*s\" is not a port, or an address with one",
                       SLICE_ARG(address));
    port_set_add(&proxy->ports, where.port);

    ip_address ip;
    const bool is_numeric = ip_parse(slice_of(where.host), &ip);
    const bool is_local = is_numeric ? ip_is_loopback(&ip) : strcmp(where.host, "localhost") == 0;
    const bool is_special = slice_has(options, "intercept") || slice_has(options, "tproxy") ||
                            slice_has(options, "transparent") ||
                            slice_has(options, "require-proxy-header");
    if (d->is_generated && slice_is(d->name, "https_port"))
        proxy->current_tls_port = where.port;
    else if (d->is_generated)
        proxy->current.proxy = where.port;
    else if (slice_is(d->name, "http_port") && !is_local && !is_special)
        port_set_add(&proxy->usable, where.port);
    return true;
}

static bool note_conflict(squid_details *details, const squid_directive *d, cd_error *err)
{
    if (details->conflict_count == MAX_CONFLICTS)
        return CD_FAIL(err, CD_TOO_LARGE, "peering needs %.*s; remove this line",
                       SLICE_ARG(d->name));
    conflict *c = &details->conflicts[details->conflict_count++];
    copy_text(c->path.text, sizeof c->path.text, slice_of(d->path));
    c->lines = (line_range){d->first_line, d->last_line};
    return true;
}

static bool note_icp_port(proxy_site *proxy, const squid_directive *d, slice value, cd_error *err)
{
    if (slice_is(value, "0"))
        return note_conflict(proxy->details, d, err);
    if (!port_parse(value, &proxy->required.icp, err))
        return CD_FAIL(err, CD_INVALID, "\"%.*s\" is not a port number", SLICE_ARG(value));
    proxy->current.icp = proxy->required.icp;
    return true;
}

static bool note_store_log(squid_details *details, const squid_directive *d, slice value,
                           cd_error *err)
{
    if (slice_is(value, "none") || slice_has(value, "/dev/null"))
        return note_conflict(details, d, err);
    if (slice_starts(value, "stdio:") || slice_starts(value, "daemon:"))
        slice_until(&value, ':');
    if (!slice_starts(value, "/") || slice_starts(value, "/dev/"))
        return CD_FAIL(err, CD_INVALID, "peerd reads cache_store_log, so it must be a file");
    copy_text(details->store_log.text, sizeof details->store_log.text, value);
    return true;
}

/* The generated lines can be replaced only if they have a file to themselves. */
static bool note_generated_file(const proxy_site *proxy, const char *path, cd_error *err)
{
    squid_details *details = proxy->details;
    if (strcmp(details->generated.text, path) == 0)
        return true;
    file_state file;
    file_load(path, &file, NULL);
    const slice text = buf_text(&file.text);
    const char *end = memmem(text.at, text.len, SQUID_CONFIG_END, strlen(SQUID_CONFIG_END));
    const bool has_more = end && (size_t)(end - text.at) + sizeof SQUID_CONFIG_END + 1 < text.len;
    const bool is_alone = slice_starts(text, SQUID_CONFIG_START) && !has_more;
    cd_buf_free(&file.text);
    if (!is_alone || *details->generated.text || strcmp(path, proxy->conf.text) == 0)
        return CD_FAIL(err, CD_INVALID,
                       "these lines are from `digestctl config squid`; remove them, or keep them "
                       "alone in one included file");
    copy_text(details->generated.text, sizeof details->generated.text, slice_of(path));
    return true;
}

static bool note_directive(void *context, const squid_directive *d, cd_error *err)
{
    proxy_site *proxy = context;
    squid_details *details = proxy->details;
    if (slice_is(d->name, "http_port") || slice_is(d->name, "https_port") ||
        slice_is(d->name, "ftp_port"))
        return note_port(proxy, d, err);
    if (d->is_generated)
        return note_generated_file(proxy, d->path, err);

    slice rest = d->arguments;
    const slice value = squid_conf_word(&rest);
    if (slice_is(d->name, "icp_port") || slice_is(d->name, "udp_port"))
        return note_icp_port(proxy, d, value, err);
    if (slice_is(d->name, "cache_store_log"))
        return note_store_log(details, d, value, err);
    if (slice_is(d->name, "cache_dir") || slice_is(d->name, "include")) {
        const slice path = slice_is(d->name, "include") ? value : squid_conf_word(&rest);
        if (!text_list_add(&proxy->readable, path.at, path.len))
            return CD_FAIL_MEMORY(err);
    }
    if (slice_is(d->name, "cache_effective_user"))
        copy_text(proxy->user, sizeof proxy->user, value);
    else if (slice_is(d->name, "cache_effective_group"))
        copy_text(proxy->group, sizeof proxy->group, value);
    else if (slice_is(d->name, "pid_filename"))
        copy_text(details->pid_file.text, sizeof details->pid_file.text, value);
    else if (slice_is(d->name, "workers"))
        details->has_workers = !slice_is(value, "0") && !slice_is(value, "1");
    else if (slice_is(d->name, "cache_dir"))
        details->has_rock |= slice_is(value, "rock");
    else if (slice_is(d->name, "http_access"))
        details->has_access_rule = true;
    return true;
}

static bool survey(proxy_site *proxy, cd_error *err)
{
    squid_details *details = calloc(1, sizeof *details);
    if (!details)
        return CD_FAIL_MEMORY(err);
    proxy->details = details;
    strcpy(details->pid_file.text, "/run/squid.pid");
    strcpy(proxy->user, "proxy");
    const bool ok = squid_conf_walk(proxy->conf.text, note_directive, proxy, NULL, err);
    proxy->pid = process_of_pid_file(details->pid_file.text, "squid");
    proxy->is_running = proxy->pid != 0;
    /* What matches no rule gets the opposite of the last one, which would be a `deny` of ours. */
    if (ok && !details->has_access_rule)
        return CD_FAIL(err, CD_INVALID,
                       "%s has no http_access line; end it with one that denies all",
                       proxy->conf.text);
    return ok;
}

const char *squid_setup_conf(const void *settings)
{
    return ((const squid_settings *)settings)->conf;
}

const char *squid_setup_generated_file(const proxy_site *proxy)
{
    return ((const squid_details *)proxy->details)->generated.text;
}

static void recommend(const proxy_site *proxy, setting_sink *set, void *context)
{
    const squid_details *details = proxy->details;
    set(context, "squid-conf", proxy->conf.text);
    set(context, "squid-access-log", LOGS "peerd-access.log");
    set(context, "squid-store-log",
        *details->store_log.text ? details->store_log.text : LOGS "peerd-store.log");
}

static const char *tls_port_key(void)
{
    cd_buf output = {0};
    process_run((const char *[]){"squid", "-v", NULL}, slice_of(""), &output);
    const bool has_openssl = slice_has(buf_text(&output), "--with-openssl");
    const bool has_gnutls = slice_has(buf_text(&output), "--with-gnutls");
    cd_buf_free(&output);
    if (!has_openssl && !has_gnutls) {
        puts("This Squid is built without TLS, so objects will cross the link in the clear.");
        return NULL;
    }
    puts(has_openssl
             ? "Squid 5 finds a sibling's address only in the common name of its certificate."
             : "With GnuTLS, Squid encrypts but checks no certificate. squid-openssl does both.");
    return "squid-tls-port";
}

/* At the top, the include precedes every access rule, wherever the site keeps those. */
static bool plan_include(const proxy_plan *plan, const char *path, cd_error *err)
{
    if (!check_path_fits(path, "\"\\*?[$", "squid.conf", err))
        return false;
    file_change *conf = changes_open(plan->changes, plan->proxy->conf.text, FILE_EDITED, err);
    if (!conf)
        return false;
    if (marks_find_block(buf_text(&conf->after.text)).first)
        return true; /* only the included file was missing */
    char line[PATH_MAX + 16];
    const char *quote = strchr(path, ' ') ? "\"" : "";
    snprintf(line, sizeof line, "include %s%s%s\n", quote, path, quote);
    marks_insert(&conf->after.text, 0, slice_of(line));
    return true;
}

static bool plan_changes(const proxy_plan *plan, cd_error *err)
{
    const squid_details *details = plan->proxy->details;
    for (size_t i = 0; i < details->conflict_count; i++) {
        const conflict *c = &details->conflicts[i];
        file_change *file = changes_open(plan->changes, c->path.text, FILE_EDITED, err);
        if (!file)
            return false;
        marks_disable(&file->after.text, c->lines);
    }
    if (*details->generated.text)
        return proxy_plan_file(plan, squid_write_config, details->generated.text, err);
    const file_path path = path_beside(plan->proxy->conf.text, slice_of("peerd.conf"));
    if (!proxy_plan_file(plan, squid_write_config, path.text, err))
        return false;
    return plan_include(plan, path.text, err);
}

static bool check(const proxy_site *proxy, cd_error *err)
{
    return process_check((const char *[]){"squid", "-k", "parse", "-f", proxy->conf.text, NULL},
                         err);
}

/* With workers or a rock store, Squid's coordinator keeps the ports open. */
static bool reload(const proxy_site *proxy, cd_error *err)
{
    static const port_set none;
    const squid_details *details = proxy->details;
    const bool has_coordinator = details->has_workers || details->has_rock;
    return squid_reconfigure(proxy->pid, has_coordinator ? &none : &proxy->ports, err);
}

const proxy_setup squid_setup = {
    .name = "squid",
    .title = "Squid",
    .program = "squid",
    .default_conf = "/etc/squid/squid.conf",
    .conf_letter = 'f',
    .init_arguments = "$SQUID_ARGS",
    .manual_steps =
        "  1. In peerd.conf, set listen, secret-file, the siblings, squid-store-log and\n"
        "     squid-access-log. Run peerd as Squid's user.\n"
        "  2. digestctl config squid > /etc/squid/peerd.conf\n"
        "  3. Include that file at the top of squid.conf.\n"
        "  4. squid -k parse && squid -k reconfigure && digestctl doctor\n",
    .port_key = "squid-sibling-port",
    .icp_key = "squid-icp-port",
    .lists_siblings = true,
    .has_instances = true,
    .survey = survey,
    .tls_port_key = tls_port_key,
    .recommend = recommend,
    .plan = plan_changes,
    .check = check,
    .reload = reload,
};
