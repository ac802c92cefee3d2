#include "plugin/squid/feed/doctor.h"

#include <errno.h>

#include "digest/util/json.h"
#include "plugin/api/finding.h"
#include "plugin/squid/site/send_hit.h"

#define APPLY_CONFIG "include the output of `digestctl config squid` in squid.conf, and reconfigure"

enum { ENOUGH_SAMPLES = 10, LONG_READ_TIMEOUT_S = 120 };

typedef struct stores_label {
    char text[SQUID_MAX_DIRS * 10 + 32];
} stores_label;

static stores_label describe_stores(const squid_feed *f)
{
    stores_label label = {"unknown"};
    if (f->store->is_assumed)
        return label;
    char *end = label.text;
    for (uint32_t dir = 0; dir < f->layout.dir_count; dir++)
        end = stpcpy(stpcpy(end, f->layout.dirs[dir].type), ", ");
    stpcpy(end, f->layout.shared_memory.entries > 0 ? "shared memory" : "memory");
    return label;
}

static bool is_estimated(const squid_store *store)
{
    bool estimated = store->dir_count == 0 && (store->memory || store->shared_memory);
    for (uint32_t dir = 0; dir < store->dir_count; dir++)
        estimated |= store->rocks[dir] != NULL;
    return estimated;
}

static json_int_t count_peers_up(const squid_feed *f)
{
    const site *where = f->host->site;
    json_int_t count = 0;
    for (size_t i = 0; i < where->sibling_count; i++)
        count += squid_peer_list_state(&f->peers, where->siblings[i].name) == PEER_UP;
    return count;
}

void squid_feed_status(const squid_feed *f, json_t *status)
{
    json_object_set_new(status, "store_log", tail_status(f->store_log));
    json_object_set_new(status, "access_log", tail_status(f->access_log));
    json_object_set_new(
        status, "stores",
        json_pack("{so sb sb sb sI sI sI}", "types", json_text(slice_of(describe_stores(f).text)),
                  "auditing",
                  f->reconciler.running || f->reconciler.sweeping || f->reconciler.is_due,
                  "loading", f->phase != FEED_LIVE, "estimated", is_estimated(f->store), "started",
                  (json_int_t)f->layout.started_s, "corrections", (json_int_t)f->store->corrections,
                  "audits", (json_int_t)f->reconciler.completed));
    json_object_set_new(status, "peers", json_pack("{sI}", "up", count_peers_up(f)));
    const purger_status *purger = squid_purger_status(f->purger);
    json_object_set_new(status, "purges",
                        json_pack("{sI sI sI}", "pending", (json_int_t)purger->pending, "reloads",
                                  (json_int_t)purger->reloads, "incomplete",
                                  (json_int_t)purger->incomplete));
    squid_unshared_status(&f->reports.unshared, status);
}

static void check_log(json_t *findings, const char *check, const tail *log, const char *path,
                      const char *fix_if_unset)
{
    if (!log)
        plugin_finding(findings, check, fix_if_unset, "peerd is not given one");
    else if (tail_error(log))
        plugin_finding(findings, check,
                       tail_error(log) == ENOENT ? APPLY_CONFIG
                                                 : "add peerd's user to Squid's group, often proxy",
                       "cannot read %s: %s", path, strerror(tail_error(log)));
    else
        plugin_finding(findings, check, NULL, "%s is readable", path);
}

static void check_stores(const squid_feed *f, json_t *findings)
{
    const char *check = "Squid's stores";
    if (*f->manager_error)
        plugin_finding(findings, check,
                       "start Squid; put `http_access allow localhost manager` before its other "
                       "rules; or set squid-manager to a plain http_port",
                       "its cache manager at %s cannot be asked: %s",
                       endpoint_text(&f->query.address.where).text, f->manager_error);
    else if (f->store->is_assumed)
        plugin_warning(findings, check, "send Squid a request, or set squid-manager",
                       "no logged request has shown Squid's port yet");
    else if (f->layout.has_private_dirs)
        plugin_finding(findings, check, "give the workers one rock store",
                       "each worker has its own cache_dir, which the others cannot serve");
    else
        plugin_finding(findings, check, NULL, "%s%s", describe_stores(f).text,
                       is_estimated(f->store) ? "; evictions are estimated" : "");
    if (f->load_error.code != CD_OK)
        plugin_finding(findings, check,
                       "let peerd's user read it, or name it with squid-swap-state; restart peerd",
                       "%s", f->load_error.text);
}

static void check_traffic(const squid_feed *f, const site_conf *conf, json_t *findings)
{
    if (f->plain_lines > 0)
        plugin_finding(findings, "Squid's access log", APPLY_CONFIG,
                       "its lines lack fields of peerd's format");
    if (conf->buffers_logs)
        plugin_finding(findings, "Squid's access log", "set buffered_logs off",
                       "Squid holds lines back, so peerd learns of requests late");

    const squid_store *store = f->store;
    const bool agree = store->written_as_fetched * ENOUGH_SAMPLES >= store->written;
    if (store->written >= ENOUGH_SAMPLES && f->access_log && f->plain_lines == 0)
        plugin_finding(findings, "Squid's keys",
                       agree ? NULL
                             : "objects under a rewritten URL cannot be shared, so narrow "
                               "url_rewrite_access; for those under a Store-ID, " APPLY_CONFIG,
                       "%ju of %ju new objects are stored under the key that peerd expects",
                       (uintmax_t)store->written_as_fetched, (uintmax_t)store->written);
    else if (conf->rewrites_urls)
        plugin_finding(findings, "Squid's keys", NULL,
                       "objects under a rewritten URL are not shared");

    const squid_unshared *counts = &f->reports.unshared;
    const uint64_t asked = counts->selected - counts->unfetched[UNFETCHED_NOT_ASKED];
    const uint64_t answered = asked - counts->unfetched[UNFETCHED_ICP_TIMEOUT];
    if (asked >= ENOUGH_SAMPLES)
        plugin_finding(findings, "Squid's ICP",
                       2 * answered > asked
                           ? NULL
                           : "check each sibling's icp=, and that UDP passes; for a distant one, "
                             "raise squid-icp-timeout",
                       "%ju of %ju queries got a reply in time", (uintmax_t)answered,
                       (uintmax_t)asked);
}

static void check_conf(const site_conf *conf, json_t *findings)
{
    const char *check = "Squid's configuration";
    if (!conf->path)
        plugin_warning(findings, check, "set squid-conf",
                       "peerd is not given it, and assumes the refresh_pattern lines that Squid "
                       "ships with");
    else if (!conf->is_known)
        plugin_finding(findings, check,
                       "correct it, let peerd's user read it, or name another with squid-conf",
                       "%s", conf->error.text);
    else if (*conf->early_rule)
        plugin_warning(findings, check, "include the generated lines before that one",
                       "%s comes first, so peerd's rules may not apply, and the list's default "
                       "changes",
                       conf->early_rule);
    else
        plugin_finding(findings, check, NULL, "%s has %zu refresh_pattern lines", conf->path,
                       conf->patterns.count);
    if (conf->bumps_tls)
        plugin_finding(findings, "Squid's ssl_bump", NULL,
                       "https objects are not shared, since Squid asks no sibling for what it "
                       "decrypts");
}

static void check_peering(const squid_feed *f, json_t *findings)
{
    const site *where = f->host->site;
    if (f->conf.read_timeout_s > LONG_READ_TIMEOUT_S)
        plugin_warning(findings, "Squid's read_timeout",
                       "lower it as far as your slowest origin allows, such as `read_timeout 2 "
                       "minutes`",
                       "a sibling that freezes after its ICP reply holds a client for %.0f s%s",
                       f->conf.read_timeout_s, f->conf.is_known ? "" : ", unless it is set");
    if (where->collapse_ms > 0 && f->conf.is_known && !f->conf.collapses_requests)
        plugin_warning(findings, "Squid's collapsed_forwarding", "set `collapsed_forwarding on`",
                       "it is off, so this node's own simultaneous misses each go to the origin");
    cd_buf unused = {0};
    if (squid_write_no_hit_acl(&f->conf, &unused) == BARS_EVERY_CLIENT)
        plugin_warning(findings, "Squid's send_hit", "select its clients by address or by port",
                       "a rule depends on who the client is, which a sibling cannot tell, so none "
                       "is asked");
    cd_buf_free(&unused);
    if (where->keep != CD_KEEP_ALWAYS)
        plugin_warning(
            findings, "Squid's stale copies", "set keep = always",
            "a sibling's copy that is not stored cannot be served when the origin fails");
    const char *fix_if_down = "check that sibling's proxy= and icp=";
    if (f->settings->tls_port)
        fix_if_down =
            "check that sibling's icp= and squid-tls-port, and that its certificate has "
            "its host as the common name or a DNS name; if it is no Squid, give it tls=no";
    for (size_t i = 0; f->peers.is_known && i < where->sibling_count; i++) {
        const char *name = where->siblings[i].name;
        const squid_peer_state state = squid_peer_list_state(&f->peers, name);
        if (state == PEER_UNLISTED)
            plugin_finding(findings, "Squid's peers", APPLY_CONFIG, "it has no cache_peer for %s",
                           name);
        else if (state == PEER_DOWN)
            plugin_warning(findings, "Squid's peers", fix_if_down, "it last found %s dead", name);
    }
}

static void check_access(const squid_feed *f, json_t *findings)
{
    const site *where = f->host->site;
    const char *check = "Squid's access";
    const bool has_secret = where->credential_count > 0;
    if (has_secret && f->conf.has_generated_lines && !f->conf.checks_proofs)
        plugin_finding(findings, check, APPLY_CONFIG,
                       "its lines admit any request from a sibling's address, with no proof");
    if (has_secret && f->conf.logs_headers)
        plugin_warning(findings, check, "set log_mime_hdrs off",
                       "its access log has the credential that siblings send");
    for (size_t i = 0; has_secret && i < where->sibling_count; i++)
        if (where->siblings[i].foreign)
            plugin_warning(findings, check, "run peerd beside it",
                           "%s has no peerd, and is admitted by its address",
                           where->siblings[i].name);
    if (where->tls_cert && !f->settings->tls_port)
        plugin_warning(findings, "Squid's TLS",
                       "set squid-tls-port on every node if `squid -v` shows OpenSSL or GnuTLS; "
                       "otherwise use a VPN",
                       "objects cross the link in the clear");
    for (size_t i = 0; f->settings->tls_port && i < where->sibling_count; i++)
        if (!squid_asks_over_tls(&where->siblings[i]))
            plugin_warning(findings, "Squid's TLS", "use a VPN",
                           "objects from %s cross the link in the clear", where->siblings[i].name);
}

static void check_purges(const purger_status *purger, json_t *findings)
{
    const char *check = "Squid's purges";
    if (*purger->error)
        plugin_finding(findings, check, "start Squid; " APPLY_CONFIG, "%ju are waiting: %s",
                       (uintmax_t)purger->pending, purger->error);
    if (purger->is_denied)
        plugin_finding(findings, check,
                       "include the generated lines before any http_access, and purge again",
                       "it denied the last eviction");
    else if (purger->incomplete > 0)
        plugin_warning(findings, check, "see Purges in the manual's page on Squid",
                       "%ju may have left a variant or a copy in place",
                       (uintmax_t)purger->incomplete);
}

void squid_feed_diagnose(const squid_feed *f, json_t *findings)
{
    check_conf(&f->conf, findings);
    check_log(findings, "Squid's store.log", f->store_log, f->settings->store_log,
              "set squid-store-log");
    check_log(findings, "Squid's access log", f->access_log, f->settings->access_log,
              "set squid-access-log");
    check_stores(f, findings);
    check_purges(squid_purger_status(f->purger), findings);
    check_traffic(f, &f->conf, findings);
    if (f->host->site->sibling_count > 0) {
        check_peering(f, findings);
        check_access(f, findings);
    }
}
