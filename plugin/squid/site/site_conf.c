#include "plugin/squid/site/site_conf.h"

#include <sys/stat.h>

#include "digest/core/mix.h"
#include "plugin/net/ip.h"
#include "plugin/squid/site/conf_reader.h"

#define SYSTEM_LOGS "/var/log/squid/"
#define SYSTEM_CONF "/etc/squid/squid.conf"
#define SHIPPED_DYNAMIC_PATTERN "-i (/cgi-bin/|\\?) 0 0% 0"

static const site_conf defaults = {
    .pid_file = "/run/squid.pid", .read_timeout_s = 15 * 60, .max_stale_s = 7 * 86400};

typedef struct reading {
    site_conf *conf;
    const char *our_log;
} reading;

static bool add_pattern(site_conf *conf, slice arguments, cd_error *err)
{
    refresh_line line;
    if (!refresh_line_parse(arguments, &line, err))
        return false;
    return refresh_patterns_add(&conf->patterns, &line, err);
}

static void note_access_log(const reading *r, slice file)
{
    if (slice_starts(file, "stdio:") || slice_starts(file, "daemon:"))
        slice_until(&file, ':');
    r->conf->has_access_log = true;
    r->conf->uses_our_log |= r->our_log && slice_is(file, r->our_log);
}

/* A port for interception or behind the PROXY protocol does not take our requests. */
static void note_http_port(site_conf *conf, slice address, slice options)
{
    conf->is_accelerator |= slice_has(options, "accel");
    if (conf->plain_port.port || slice_has(options, "intercept") || slice_has(options, "tproxy") ||
        slice_has(options, "transparent") || slice_has(options, "require-proxy-header"))
        return;
    cd_error ignored;
    endpoint port = {.host = "127.0.0.1"};
    bool is_valid;
    if (slice_has(address, ":"))
        is_valid = endpoint_parse(address, 0, &port, &ignored);
    else
        is_valid = port_parse(address, &port.port, &ignored);
    ip_address ip;
    if (!is_valid)
        return;
    if (!ip_parse(slice_of(port.host), &ip))
        return;
    if (ip_is_wildcard(&ip))
        ip = ip_localhost(&ip);
    snprintf(port.host, sizeof port.host, "%s", ip_format(&ip).text);
    conf->plain_port = port;
}

/*
 * An earlier `allow` keeps Squid from reaching our rule. Also, a list that matches nothing does the
 * opposite of its last line, and that would then be ours. Debian's own rules for this host are
 * fine.
 */
static void note_early_rule(site_conf *conf, const squid_directive *d)
{
    static const char *const lists[] = {
        "http_access", "http_reply_access",           "always_direct",
        "store_miss",  "collapsed_forwarding_access", "miss_access",
        "send_hit"};
    if (conf->has_generated_lines || *conf->early_rule || !slice_starts(d->arguments, "allow") ||
        slice_has(d->arguments, "manager") || slice_is(d->arguments, "allow localhost"))
        return;
    for (size_t i = 0; i < COUNT_OF(lists); i++)
        if (slice_is(d->name, lists[i]))
            snprintf(conf->early_rule, sizeof conf->early_rule, "%s:%ju: %s allow", d->path,
                     (uintmax_t)d->first_line, lists[i]);
}

static bool names_every_header(slice name)
{
    return slice_is_anycase(name, "all") || slice_is_anycase(name, "other");
}

static bool note_directive(void *context, const squid_directive *d, cd_error *err)
{
    const reading *r = context;
    site_conf *conf = r->conf;
    conf->has_generated_lines |= d->is_generated;
    conf->checks_proofs |= d->is_generated && slice_has(d->arguments, " " HELPER_PROOFS_FLAG);
    if (d->is_generated)
        return true;
    slice rest = d->arguments;
    if (slice_is(d->name, "refresh_pattern"))
        return add_pattern(conf, rest, err);
    if (slice_is(d->name, "send_hit") && !text_list_add(&conf->send_hit_rules, rest.at, rest.len))
        return CD_FAIL_MEMORY(err);
    if (slice_is(d->name, "read_timeout"))
        return squid_conf_seconds(&rest, &conf->read_timeout_s, err);
    if (slice_is(d->name, "max_stale") && !slice_starts(rest, "-"))
        return squid_conf_seconds(&rest, &conf->max_stale_s, err);

    const slice value = squid_conf_word(&rest);
    if (slice_is(d->name, "cache_dir")) {
        const slice path = squid_conf_word(&rest);
        return text_list_add(&conf->cache_dirs, path.at, path.len) || CD_FAIL_MEMORY(err);
    }
    if (slice_is(d->name, "access_log") || slice_is(d->name, "cache_access_log"))
        note_access_log(r, value);
    else if (slice_is(d->name, "http_port"))
        note_http_port(conf, value, rest);
    else if (slice_is(d->name, "max_stale"))
        conf->max_stale_s = INT32_MAX;
    else if (slice_is(d->name, "buffered_logs"))
        conf->buffers_logs = slice_is(value, "on");
    else if (slice_is(d->name, "collapsed_forwarding"))
        conf->collapses_requests = slice_is(value, "on");
    else if (slice_is(d->name, "url_rewrite_program") || slice_is(d->name, "redirect_program"))
        conf->rewrites_urls = true;
    else if (slice_is(d->name, "ssl_bump"))
        conf->bumps_tls |= slice_is(value, "bump") || slice_is(value, "stare") ||
                           slice_is(value, "server-first") || slice_is(value, "client-first");
    else if (slice_is(d->name, "reply_header_access"))
        conf->filters_all_reply_headers |= names_every_header(value);
    else if (slice_is(d->name, "request_header_access"))
        conf->filters_all_request_headers |= names_every_header(value);
    else if (slice_is(d->name, "https_port"))
        conf->is_accelerator |= slice_has(rest, "accel");
    else if (slice_is(d->name, "pid_filename"))
        snprintf(conf->pid_file, sizeof conf->pid_file, "%.*s", (int)value.len, value.at);
    else if (slice_is(d->name, "cache_peer"))
        conf->sends_htcp |= slice_has(rest, "htcp");
    else if (slice_is(d->name, "log_mime_hdrs"))
        conf->logs_headers = slice_is(value, "on");
    else
        note_early_rule(conf, d);
    return true;
}

static uint64_t hash_sources(const text_list *sources)
{
    uint64_t hash = 0;
    for (size_t i = 0; i < sources->count; i++) {
        struct stat info = {0};
        stat(sources->items[i], &info);
        hash = cd_mix(hash + (uint64_t)info.st_size + ((uint64_t)info.st_ino << 32));
        hash =
            cd_mix(hash + (uint64_t)info.st_ctim.tv_nsec + ((uint64_t)info.st_ctim.tv_sec << 32));
    }
    return hash;
}

static const char *path_of(const squid_settings *settings)
{
    if (settings->conf)
        return settings->conf;
    const char *log = settings->access_log;
    return log && slice_starts(slice_of(log), SYSTEM_LOGS) ? SYSTEM_CONF : NULL;
}

site_conf site_conf_read(const squid_settings *settings)
{
    const char *path = path_of(settings);
    site_conf conf = defaults;
    text_list sources = {0};
    cd_error err = {0};
    if (path)
        conf.is_known = squid_conf_walk(path, note_directive,
                                        &(reading){&conf, settings->access_log}, &sources, &err);
    if (!conf.is_known) {
        site_conf_free(&conf);
        conf.error = err;
        add_pattern(&conf, slice_of(SHIPPED_DYNAMIC_PATTERN), &err);
    }
    conf.path = path;
    conf.sources = sources;
    conf.sources_hash = hash_sources(&sources);
    return conf;
}

void site_conf_free(site_conf *conf)
{
    refresh_patterns_free(&conf->patterns);
    text_list_free(&conf->send_hit_rules);
    text_list_free(&conf->cache_dirs);
    text_list_free(&conf->sources);
    *conf = defaults;
}

bool site_conf_is_outdated(const site_conf *conf)
{
    return hash_sources(&conf->sources) != conf->sources_hash;
}
