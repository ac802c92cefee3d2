#include "plugin/squid/feed/unshared.h"

#include "plugin/api/reasons.h"
#include "plugin/squid/log/escape.h"

static const unshared_reason unadvertised[UNADVERTISED_REASONS + 1] = {
    [UNADVERTISED_BUMPED] = {"ssl_bump", "they are https, and Squid asks no sibling for what it "
                                         "decrypts"},
    [UNADVERTISED_STALE] = {"stale", "they were stale on arrival, by their headers and the "
                                     "refresh_pattern lines that peerd knows"},
};

static const unshared_reason unfetched[UNFETCHED_REASONS + 1] = {
    [UNFETCHED_FALSE_HIT] = {"false_hit",
                             "the sibling did not have them, or Squid took it for dead"},
    [UNFETCHED_ICP_TIMEOUT] = {"icp_timeout", "no ICP reply came in time",
                               "check each sibling's icp=, and that UDP passes; for a distant one, "
                               "raise squid-icp-timeout"},
    [UNFETCHED_VARIANT] = {"variant", "the sibling had another variant"},
    [UNFETCHED_REFUSED] = {"refused", "the sibling said HIT by ICP, and then did not serve them",
                           "check the sibling's proxy=, that it includes its own generated "
                           "configuration, and that the nodes' refresh_pattern and Store-ID rules "
                           "agree"},
    [UNFETCHED_NOT_ASKED] = {"not_asked", "Squid revalidated its own copy, or the request ruled "
                                          "out a sibling's"},
};

static void name_object(const plugin_host *host, unshared_kind kind, const char *reason,
                        const squid_request *r, const cd_key *key)
{
    cd_buf room = {0};
    host->unshared(host->node, kind, reason, key,
                   r->url_escaped ? squid_decode(r->url, &room) : r->url);
    cd_buf_free(&room);
}

void squid_note_unadvertised(squid_unshared *counts, const plugin_host *host,
                             unadvertised_reason reason, const squid_request *r, const cd_key *key)
{
    counts->unadvertised[reason]++;
    name_object(host, NOT_ADVERTISED, unadvertised[reason].name, r, key);
}

void squid_note_unfetched(squid_unshared *counts, const plugin_host *host, unfetched_reason reason,
                          const squid_request *r, const cd_key *key)
{
    counts->unfetched[reason]++;
    name_object(host, NOT_FETCHED, unfetched[reason].name, r, key);
}

void squid_unshared_status(const squid_unshared *counts, json_t *status)
{
    reasons_report(status, NOT_ADVERTISED, unadvertised, counts->unadvertised, counts->stored);
    reasons_report(status, NOT_FETCHED, unfetched, counts->unfetched, counts->selected);
}
