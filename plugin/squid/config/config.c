#include "plugin/squid/config/config.h"

#include <ctype.h>

#include "digest/util/path.h"
#include "plugin/squid/config/parts.h"
#include "plugin/squid/helper/protocol.h"
#include "plugin/squid/log/access_log.h"
#include "plugin/squid/purge/purger.h"
#include "plugin/squid/site/conf_reader.h"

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
static bool keep_default_log(const site_conf *conf, const full_path *ours, cd_buf *out,
                             cd_error *err)
{
    const bool known = conf->is_known;
    const char *name = strrchr(ours->text, '/') + 1;
    if (known && (conf->has_access_log ? conf->uses_our_log : strcmp(name, "access.log") == 0))
        return CD_FAIL(err, CD_INVALID,
                       "%s is Squid's own access log; give squid-access-log a file of its own, "
                       "such as peerd-access.log",
                       ours->text);
    if (!known)
        cd_buf_puts(out, "# Those lines end Squid's default access log. If squid.conf has no\n"
                         "# access_log of its own, add one, or give peerd squid-conf.\n");
    else if (!conf->has_access_log)
        cd_buf_printf(out,
                      "# Squid's default, which those lines would otherwise end.\n"
                      "access_log daemon:%.*saccess.log squid\n",
                      (int)(name - ours->text), ours->text);
    return true;
}

static bool write_logs(const config_input *in, cd_buf *out, cd_error *err)
{
    const squid_settings *settings = in->settings;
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
                  "logformat peerd_varied %s\n"
                  "logformat peerd_write %s\n"
                  "acl peerd_request has request\n"
                  "acl peerd_response has response\n"
                  "acl peerd_local hier_code HIER_NONE\n"
                  "acl peerd_vary rep_header Vary .\n"
                  "acl peerd_varied all-of peerd_response peerd_vary\n"
                  "acl peerd_safe method GET HEAD CONNECT\n",
                  SQUID_LOG_FORMAT, SQUID_BRIEF_LOG_FORMAT, SQUID_VARIED_LOG_FORMAT,
                  SQUID_WRITE_LOG_FORMAT);
    const unsigned one_in = (unsigned)settings->hit_sample;
    if (one_in > 1)
        cd_buf_printf(out,
                      "acl peerd_chance random %u/%u\n"
                      "acl peerd_hit_method method GET\n"
                      "acl peerd_hit_status http_status 200 304\n"
                      "acl peerd_skipped all-of peerd_chance peerd_hit_method peerd_response"
                      " peerd_hit_status\n",
                      one_in - 1, one_in);
    cd_buf_printf(out, "access_log stdio:%s logformat=peerd_brief peerd_request peerd_local%s\n",
                  file.text, one_in > 1 ? " !peerd_skipped" : "");
    cd_buf_printf(out,
                  "access_log stdio:%s logformat=peerd rotate=0 peerd_request !peerd_local"
                  " peerd_safe !peerd_varied\n"
                  "access_log stdio:%s logformat=peerd_varied rotate=0 peerd_request !peerd_local"
                  " peerd_safe peerd_varied\n"
                  "access_log stdio:%s logformat=peerd_write rotate=0 peerd_request !peerd_local"
                  " !peerd_safe\n",
                  file.text, file.text, file.text);
    return keep_default_log(in->conf, &file, out, err);
}

static bool write_helper(const config_input *in, cd_buf *out, cd_error *err)
{
    const bool has_secret = in->where->credential_count > 0;
    if (in->where->sibling_count == 0 && !has_secret)
        return true;
    full_path helper;
    full_path socket;
    if (!helper_path(in->settings, &helper, err))
        return false;
    if (!config_path(in->where->socket_path, &socket, err))
        return false;
    cd_buf_printf(out,
                  "\nexternal_acl_type peerd ttl=0 negative_ttl=0 cache=0 concurrency=%d"
                  " children-max=1 children-startup=1 ipv4 %s %s %s%s\n",
                  HELPER_CONCURRENCY, HELPER_FORMAT, helper.text, socket.text,
                  has_secret ? " " HELPER_PROOFS_FLAG : "");
    return true;
}

static void write_peering(const config_input *in, cd_buf *out)
{
    if (in->where->sibling_count == 0) {
        cd_buf_puts(out, "\n# peerd has no siblings, so there is nothing to route.\n");
        return;
    }
    squid_write_serving(in, out);
    squid_write_routing(in, out);
}

/* The regular expression can match inside a quoted string, where Squid sees no only-if-cached. */
static void write_admission(const site *where, cd_buf *out)
{
    cd_buf_puts(out, "\n# What these lines admit is never forwarded.\n"
                     "acl peerd_read method GET HEAD\n"
                     "acl peerd_if_cached req_header Cache-Control"
                     " (^|,)[[:space:]]*only-if-cached[[:space:]]*(,|$)\n"
                     "acl peerd_mark_admitted annotate_transaction peerd_admitted_=1\n"
                     "acl peerd_admitted note peerd_admitted_\n"
                     "miss_access deny peerd_admitted\n");
    if (where->credential_count > 0)
        cd_buf_puts(out, "# The helper checks the request's proof of the secret.\n"
                         "acl peerd_proof_check external peerd admit\n"
                         "acl peerd_admit all-of peerd_proof_check peerd_admitted\n");
    else
        cd_buf_puts(out, "# peerd has no secret, so addresses alone decide.\n"
                         "acl peerd_admit all-of peerd_mark_admitted\n");
}

/* The note passes from a tunnel's connection to each request that Squid decrypts from it. */
static void write_tunnel_mark(cd_buf *out)
{
    cd_buf_puts(out,
                "\n# Marks what ssl_bump decrypts, which cannot be shared. It denies nothing.\n"
                "acl peerd_connect method CONNECT\n"
                "acl peerd_mark_bumped annotate_client peerd_notes_=bumped\n"
                "http_access deny peerd_connect peerd_mark_bumped !all\n");
}

static void write_control(const site *where, cd_buf *out)
{
    cd_buf_puts(out, "\n# peerd's own requests come from an address that no other host can use.\n"
                     "acl peerd_control_address src " SQUID_CONTROL_ADDRESS "\n");
    if (where->purge_siblings)
        cd_buf_puts(out, "http_access allow peerd_control_address peerd_if_cached !peerd_read"
                         " !peerd_connect !manager peerd_admit\n"
                         "reply_header_add " SQUID_STORE_ID_HEADER " \"%#{store-id}note\""
                         " peerd_control_address\n");
}

/* `where` gets the paths, which are absolute. */
static bool check_tls_paths(site *where, full_path paths[3], cd_error *err)
{
    if (!where->tls_cert || !where->tls_key)
        return CD_FAIL(err, CD_INVALID, "squid-tls-port needs tls-cert and tls-key");
    const char **const given[] = {&where->tls_cert, &where->tls_key, &where->tls_ca};
    for (size_t i = 0; i < COUNT_OF(given) && *given[i]; i++) {
        if (!config_path(*given[i], &paths[i], err))
            return false;
        *given[i] = paths[i].text;
    }
    return true;
}

bool squid_write_config(const site *given, const void *settings, cd_buf *out, cd_error *err)
{
    site checked = *given;
    const site *where = &checked;
    full_path tls_paths[3];
    if (((const squid_settings *)settings)->tls_port && !check_tls_paths(&checked, tls_paths, err))
        return false;
    site_conf conf = site_conf_read(settings);
    const config_input in = {where, settings, &conf};
    cd_buf_printf(out,
                  SQUID_CONFIG_START "%s, from `digestctl config squid`.\n"
                                     "# Include this before squid.conf's http_access rules.\n",
                  where->name);
    bool ok = write_logs(&in, out, err);
    if (ok)
        ok = write_helper(&in, out, err);
    if (ok) {
        squid_write_protection(&in, out);
        write_tunnel_mark(out);
        write_admission(where, out);
        write_control(where, out);
        write_peering(&in, out);
    }
    cd_buf_puts(out, "\n" SQUID_CONFIG_END "\n");
    site_conf_free(&conf);
    return ok;
}
