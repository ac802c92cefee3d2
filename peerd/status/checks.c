#include "peerd/status/checks.h"

#include "digest/util/clock.h"
#include "digest/util/json.h"
#include "digest/util/table.h"
#include "plugin/api/finding.h"
#include "plugin/api/reasons.h"

#define APPLY_CONFIG "apply the output of `digestctl config` to the proxy, and send it a request"

enum { QUIET_S = 600, ENOUGH_SAMPLES = 20 };

static bool has_proxy(const json_t *s)
{
    const char *name;
    const json_t *feed;
    json_object_foreach (json_object_get(s, "feeds"), name, feed)
        if (json_object_size(feed) > 0)
            return true;
    const char *kind = text_at(s, "proxy_kind");
    return (*kind && strcmp(kind, "unknown") != 0) || number_at(s, "events") > 0;
}

/* A count of 0 is a fault only where another count shows that the proxy has had requests. */
static void check_traffic(const json_t *s, json_t *findings)
{
    const double requests = number_at(s, "requests");
    const double lookups = number_at(s, "lookups");
    const double age_s = number_at(s, "event_age_seconds");
    if (!has_proxy(s)) {
        plugin_finding(findings, "feed", "give peerd its proxy's options, " APPLY_CONFIG,
                       "no proxy has connected since peerd started, and no feed is set");
        return;
    }
    if (lookups == 0 && requests - number_at(s, "hits") < ENOUGH_SAMPLES) {
        plugin_warning(findings, "traffic", "run `digestctl doctor` again after some requests",
                       "the proxy has had no miss yet");
        return;
    }
    plugin_warning(findings, "feed",
                   age_s < QUIET_S ? NULL : "unless the proxy is idle, check that it reaches peerd",
                   "%.0f objects; the last event came %s ago", number_at(s, "objects"),
                   label_seconds(age_s).text);
    if (requests > 0 || lookups >= ENOUGH_SAMPLES)
        plugin_finding(findings, "requests", requests > 0 ? NULL : APPLY_CONFIG,
                       "%.0f reported, from which the budget accrues", requests);
    if (json_array_size(json_object_get(s, "siblings")) > 0)
        plugin_finding(findings, "lookups", lookups > 0 ? NULL : APPLY_CONFIG, "%.0f received",
                       lookups);
}

static void check_keys(const json_t *s, json_t *findings)
{
    const double unknown = number_at(s, "hits_unknown");
    if (unknown >= ENOUGH_SAMPLES && 2 * unknown > number_at(s, "hits"))
        plugin_finding(findings, "keys",
                       "check that the feed covers the whole store, and that the proxy does not "
                       "rewrite its cache keys",
                       "%.0f hits were for keys that the feed never gave", unknown);
}

static void check_settings(const json_t *s, json_t *findings)
{
    size_t i;
    const json_t *key;
    json_array_foreach (json_object_get(s, "needs_restart"), i, key)
        plugin_warning(findings, "settings", "restart peerd", "%s has changed since it started",
                       json_string_value(key));

    static const char renew[] = "renew tls-cert, and run `digestctl reload`";
    const double expires = number_at(s, "tls_expiry_timestamp_seconds");
    const double left_s = expires - (double)clock_unix_s();
    if (expires == 0)
        return;
    if (left_s <= 0)
        plugin_finding(findings, "certificate", renew, "it expired %s ago",
                       label_seconds(-left_s).text);
    else
        plugin_warning(findings, "certificate",
                       number_at(s, "tls_needs_renewal") > 0 ? renew : NULL, "it expires in %s",
                       label_seconds(left_s).text);
}

static void check_unshared(const json_t *s, json_t *findings)
{
    const char *name;
    const json_t *feed;
    json_object_foreach (json_object_get(s, "feeds"), name, feed)
        reasons_diagnose(name, feed, findings);
}

void checks_of_node(const json_t *status, json_t *findings)
{
    check_traffic(status, findings);
    check_keys(status, findings);
    if (*text_at(status, "state_error"))
        plugin_finding(findings, "state",
                       "make room in the state directory, or fix its permissions",
                       "it is not being saved: %s", text_at(status, "state_error"));
    check_settings(status, findings);
    check_unshared(status, findings);
    if (json_array_size(json_object_get(status, "siblings")) == 0)
        plugin_finding(findings, "siblings", "set sibling or sibling-dns", "there are none");
}

void checks_of_sibling(const json_t *sibling, json_t *findings)
{
    char check[MAX_NAME_LEN + 16];
    snprintf(check, sizeof check, "sibling %s", text_at(sibling, "name"));
    const char *state = text_at(sibling, "state");
    if (strcmp(state, "self") == 0) {
        if (!json_is_true(json_object_get(sibling, "discovered")))
            plugin_finding(
                findings, check, "correct its URL, or remove it from this node's siblings",
                "%s is this node itself, so it is never selected", text_at(sibling, "url"));
        return;
    }
    if (strcmp(state, "up") == 0 && number_at(sibling, "purges_only") > 0) {
        plugin_finding(findings, check, NULL, "it is in zone %s, and shares only purges",
                       text_at(sibling, "zone"));
        return;
    }
    const char *fix = text_at(sibling, "fix");
    if (!*fix)
        fix = "check that its peerd runs, and listens at that URL";
    if (strcmp(state, "paused") == 0)
        plugin_finding(findings, check, "run `digestctl resume` for it", "it is paused");
    else if (strcmp(state, "up") == 0)
        plugin_finding(findings, check, NULL, "its digest is up to date");
    else
        plugin_finding(findings, check, fix, "no digest from %s: %s", text_at(sibling, "url"),
                       *text_at(sibling, "error") ? text_at(sibling, "error") : "no answer yet");

    const double hits = number_at(sibling, "hits");
    const double asked = hits + number_at(sibling, "false_hits");
    if (asked >= ENOUGH_SAMPLES)
        plugin_finding(findings, check,
                       number_at(sibling, "worth_asking") > 0
                           ? NULL
                           : "check that both proxies see the same URLs and that icp= is right; "
                             "if so, raise that sibling's budget",
                       "it had %.0f of the %.0f objects that its digest claimed", hits, asked);
}
