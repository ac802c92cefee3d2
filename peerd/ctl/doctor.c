/* digestctl doctor: the checks that hold for any proxy. Each plugin adds its own. */
#include "digest/util/clock.h"
#include "digest/util/table.h"
#include "peerd/ctl/ctl.h"
#include "peerd/ctl/link.h"
#include "plugin/api/finding.h"
#include "plugin/api/reasons.h"
#include "plugin/net/fetcher.h"

#define APPLY_CONFIG "apply the output of `digestctl config` to the proxy, and send it a request"

enum { QUIET_S = 600, ENOUGH_SAMPLES = 20, PROBE_TIMEOUT_MS = 2000, HTTP_GATEWAY_TIMEOUT = 504 };

/* Directly after setup, a proxy that has had no request is no fault. */
static bool awaits_traffic(const invocation *call, const json_t *s)
{
    return call->follows_setup && number_at(s, "lookups") == 0;
}

static void check_traffic(const json_t *s, json_t *findings)
{
    const double age_s = number_at(s, "event_age_seconds");
    if (number_at(s, "events") == 0)
        plugin_finding(findings, "feed", "give peerd its proxy's options, " APPLY_CONFIG,
                       "no event has come since peerd started");
    else
        plugin_finding(
            findings, "feed",
            age_s < QUIET_S ? NULL : "unless the proxy is idle, check that it still logs to peerd",
            "%.0f objects; the last event came %s ago", number_at(s, "objects"),
            label_seconds(age_s).text);
    plugin_finding(findings, "requests", number_at(s, "requests") > 0 ? NULL : APPLY_CONFIG,
                   "%.0f reported, from which the budget accrues", number_at(s, "requests"));
    if (json_array_size(json_object_get(s, "siblings")) > 0)
        plugin_finding(findings, "lookups", number_at(s, "lookups") > 0 ? NULL : APPLY_CONFIG,
                       "%.0f received", number_at(s, "lookups"));
}

static void check_feed(const invocation *call, const json_t *s, json_t *findings)
{
    if (awaits_traffic(call, s))
        plugin_warning(findings, "traffic", "run `digestctl doctor` again after some requests",
                       "the proxy has had no miss yet");
    else
        check_traffic(s, findings);

    const double unknown = number_at(s, "hits_unknown");
    if (unknown >= ENOUGH_SAMPLES && unknown > number_at(s, "hits"))
        plugin_finding(findings, "keys",
                       "check that the feed covers the whole store, and that the proxy does not "
                       "rewrite its cache keys",
                       "%.0f hits were for keys that the feed never gave", unknown);
    if (*text_at(s, "state_error"))
        plugin_finding(findings, "state",
                       "make room in the state directory, or fix its permissions",
                       "it is not being saved: %s", text_at(s, "state_error"));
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

static size_t discard(const char *bytes, size_t size, size_t len, void *context)
{
    (void)bytes, (void)size, (void)context;
    return len;
}

/* Asks the proxy, as a sibling would, for an object that it cannot have. */
static CURLcode probe(const char *proxy, long *status)
{
    char url[sizeof(endpoint_label) + 64];
    snprintf(url, sizeof url, "http://%s/", proxy);
    CURL *curl = fetcher_new_transfer();
    struct curl_slist host = {.data = (char[]){"Host: cabdigest-doctor.invalid"}};
    struct curl_slist headers = {.data = (char[]){"Cache-Control: only-if-cached"}, .next = &host};
    CURLcode result = CURLE_OUT_OF_MEMORY;
    if (curl) {
        curl_easy_setopt(curl, CURLOPT_URL, url);
        curl_easy_setopt(curl, CURLOPT_REQUEST_TARGET, "http://cabdigest-doctor.invalid/");
        curl_easy_setopt(curl, CURLOPT_HTTPHEADER, &headers);
        curl_easy_setopt(curl, CURLOPT_TIMEOUT_MS, (long)PROBE_TIMEOUT_MS);
        curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, discard);
        result = curl_easy_perform(curl);
        curl_easy_getinfo(curl, CURLINFO_RESPONSE_CODE, status);
    }
    curl_easy_cleanup(curl);
    return result;
}

static void check_proxy(const char *check, const char *proxy, json_t *findings)
{
    long status = 0;
    const CURLcode result = probe(proxy, &status);
    if (result != CURLE_OK)
        plugin_finding(findings, check, "start that proxy, or correct proxy= for this sibling",
                       "its proxy at %s does not answer: %s", proxy, curl_easy_strerror(result));
    else if (status != HTTP_GATEWAY_TIMEOUT)
        plugin_finding(findings, check,
                       "list this node as a sibling there, and apply its `digestctl config` again",
                       "its proxy at %s answers only-if-cached with %ld, not 504", proxy, status);
    else
        plugin_finding(findings, check, NULL, "its proxy at %s answers", proxy);
}

static void check_sibling(const json_t *s, json_t *findings)
{
    char check[MAX_NAME_LEN + 16];
    snprintf(check, sizeof check, "sibling %s", text_at(s, "name"));
    const char *state = text_at(s, "state");
    if (strcmp(state, "self") == 0) {
        if (!json_is_true(json_object_get(s, "discovered")))
            plugin_finding(findings, check,
                           "correct its URL, or remove it from this node's siblings",
                           "%s is this node itself, so it is never selected", text_at(s, "url"));
        return;
    }
    if (strcmp(state, "up") == 0 && number_at(s, "purges_only") > 0) {
        plugin_finding(findings, check, NULL, "it is in zone %s, and shares only purges",
                       text_at(s, "zone"));
        return;
    }
    const char *fix = text_at(s, "fix");
    if (!*fix)
        fix = "check that its peerd runs, and listens at that URL";
    if (strcmp(state, "paused") == 0)
        plugin_finding(findings, check, "run `digestctl resume` for it", "it is paused");
    else if (strcmp(state, "up") == 0)
        plugin_finding(findings, check, NULL, "its digest is up to date");
    else
        plugin_finding(findings, check, fix, "no digest from %s: %s", text_at(s, "url"),
                       *text_at(s, "error") ? text_at(s, "error") : "no answer yet");
    check_proxy(check, text_at(s, "proxy"), findings);

    const double hits = number_at(s, "hits");
    const double asked = hits + number_at(s, "false_hits");
    if (asked >= ENOUGH_SAMPLES)
        plugin_finding(findings, check,
                       number_at(s, "worth_asking") > 0
                           ? NULL
                           : "check that both proxies see the same URLs and that icp= is right; "
                             "if so, raise that sibling's budget",
                       "it had %.0f of the %.0f objects that its digest claimed", hits, asked);
}

static void check_mesh(const json_t *s, json_t *findings)
{
    const json_t *siblings = json_object_get(s, "siblings");
    if (json_array_size(siblings) == 0) {
        plugin_finding(findings, "siblings", "set sibling or sibling-dns", "there are none");
        return;
    }
    size_t i;
    const json_t *sibling;
    json_array_foreach (siblings, i, sibling)
        check_sibling(sibling, findings);
}

/* Returns the number of faults. */
static size_t report(const json_t *findings, bool as_json)
{
    text_table table = {.align = "lll"};
    size_t faults = 0;
    size_t i;
    const json_t *f;
    json_array_foreach (findings, i, f) {
        const bool ok = json_is_true(json_object_get(f, "ok"));
        const bool has_fix = *text_at(f, "cure") != '\0';
        const char *passed = has_fix ? "WARN" : "ok";
        faults += !ok;
        if (!as_json)
            table_row(&table, "%s\t%s\t%s", ok ? passed : "FAULT", text_at(f, "check"),
                      text_at(f, "detail"));
        if (!as_json && has_fix)
            table_row(&table, "\t\tfix: %s", text_at(f, "cure"));
    }
    table_print(&table, stdout);
    if (as_json)
        json_print(findings, stdout);
    return faults;
}

bool ctl_doctor(const invocation *call, cd_error *err)
{
    json_t *status = link_query(call->socket_path, "status", "", err);
    if (!status)
        return false;
    json_t *findings = link_query(call->socket_path, "diagnose", "", err);
    size_t faults = 0;
    if (findings) {
        check_feed(call, status, findings);
        check_settings(status, findings);
        check_unshared(status, findings);
        check_mesh(status, findings);
        faults = report(findings, call->json);
    }
    json_decref(findings);
    json_decref(status);
    if (faults > 0)
        return CD_FAIL(err, CD_INVALID, "%zu fault%s", faults, faults == 1 ? "" : "s");
    return findings != NULL;
}
