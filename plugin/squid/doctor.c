#include "plugin/squid/doctor.h"

#include <errno.h>

#include "digest/util/json.h"
#include "plugin/squid/site_conf.h"

#define APPLY_CONFIG "include the output of `digestctl config squid` in squid.conf, and reconfigure"

enum { ENOUGH_SAMPLES = 10 };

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
        plugin_finding(findings, check, "send Squid a request, or set squid-manager",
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
                             : "objects under a Store-ID or a rewritten URL cannot be shared; "
                               "narrow store_id_access and url_rewrite_access",
                       "%ju of %ju new objects are stored under the key of their URL",
                       (uintmax_t)store->written_as_fetched, (uintmax_t)store->written);
    else if (conf->changes_keys)
        plugin_finding(findings, "Squid's keys", NULL,
                       "objects under a Store-ID or a rewritten URL are not shared");

    const uint64_t asked = f->icp.answered + f->icp.timed_out;
    if (asked >= ENOUGH_SAMPLES)
        plugin_finding(findings, "Squid's ICP",
                       f->icp.timed_out < f->icp.answered
                           ? NULL
                           : "check each sibling's icp=, and that UDP passes; for a distant one, "
                             "raise squid-icp-timeout",
                       "%ju of %ju queries got a reply in time", (uintmax_t)f->icp.answered,
                       (uintmax_t)asked);
}

void squid_feed_diagnose(const squid_feed *f, json_t *findings)
{
    site_conf conf;
    site_conf_read(f->settings, &conf);
    check_log(findings, "Squid's store.log", f->store_log, f->settings->store_log,
              "set squid-store-log");
    check_log(findings, "Squid's access log", f->access_log, f->settings->access_log,
              "set squid-access-log");
    check_stores(f, findings);
    check_traffic(f, &conf, findings);
}
