/* The events of doc/internals/socket.md. They are only queued. */
#include <inttypes.h>
#include <stdio.h>

#include "plugin/client/client_state.h"

enum { NAME_BYTES = sizeof((peerd_sibling *)0)->name };

/* An event that peerd's set of keys depends on. */
static peerd_result queue_change(peerd_client *client, const char *command, const char *argument)
{
    const peerd_result result = client_queue(client, command, argument);
    client->needs_resync |= result != PEERD_OK;
    return result;
}

static peerd_result change_url(peerd_client *client, const char *command, const char *url)
{
    if (client_check_url(client, url) != PEERD_OK)
        return PEERD_INVALID;
    return queue_change(client, command, url);
}

peerd_result peerd_request(peerd_client *client, const char *url, peerd_served how)
{
    if (client_check_url(client, url) != PEERD_OK)
        return PEERD_INVALID;
    return client_queue(client, how == PEERD_HIT ? "hit" : how == PEERD_MISS ? "miss" : "get", url);
}

peerd_result peerd_add(peerd_client *client, const char *url, uint64_t fresh_until)
{
    char command[sizeof "add-until 4294967295"] = "add";
    if (fresh_until > 0 && fresh_until < UINT32_MAX)
        snprintf(command, sizeof command, "add-until %" PRIu32, (uint32_t)fresh_until);
    return change_url(client, command, url);
}

peerd_result peerd_remove(peerd_client *client, const char *url)
{
    return change_url(client, "del", url);
}

peerd_result peerd_purge(peerd_client *client, const char *url)
{
    return change_url(client, "purge", url);
}

static bool is_name(const char *text)
{
    static const char allowed[] =
        "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_";
    const size_t len = text ? strlen(text) : 0;
    return len > 0 && len < NAME_BYTES && strspn(text, allowed) == len;
}

static peerd_result queue_outcome(peerd_client *client, const char *sibling, const char *result)
{
    if (!is_name(sibling))
        return client_fail(client, PEERD_INVALID,
                           "that is no sibling's name; use one that peerd_lookup() gave");
    char argument[NAME_BYTES + sizeof " unreachable"];
    snprintf(argument, sizeof argument, "%s %s", sibling, result);
    return client_queue(client, "outcome", argument);
}

peerd_result peerd_outcome(peerd_client *client, const char *sibling, bool hit)
{
    return queue_outcome(client, sibling, hit ? "hit" : "miss");
}

static bool is_greeted_back(const peerd_client *client)
{
    return client->connection.greeted == GREETING_RETURNED;
}

peerd_result peerd_sibling_failed(peerd_client *client, const char *sibling, peerd_failure how)
{
    if (!is_greeted_back(client))
        return peerd_outcome(client, sibling, false);
    return queue_outcome(client, sibling, how == PEERD_SLOW ? "slow" : "unreachable");
}

peerd_result peerd_resync_begin(peerd_client *client)
{
    client->needs_resync = false;
    return queue_change(client, "resync-begin", "");
}

peerd_result peerd_resync_end(peerd_client *client)
{
    return queue_change(client, "resync-end", "");
}

bool peerd_needs_resync(const peerd_client *client)
{
    return client->needs_resync;
}

/* An event that older versions of peerd do not know, and can do without. */
static peerd_result queue_hint(peerd_client *client, const char *command, const char *url)
{
    if (client_check_url(client, url) != PEERD_OK)
        return PEERD_INVALID;
    if (client->lacks_leases)
        return PEERD_OK;
    return client_queue(client, command, url);
}

peerd_result peerd_streaming(peerd_client *client, const char *url)
{
    return queue_hint(client, "streaming", url);
}

peerd_result peerd_fetched(peerd_client *client, const char *url, uint64_t age_ms)
{
    char command[sizeof "fetched 9223372036854775807"];
    snprintf(command, sizeof command, "fetched %" PRIu64, age_ms < INT64_MAX ? age_ms : INT64_MAX);
    return queue_hint(client, command, url);
}

peerd_result peerd_fetch_failed(peerd_client *client, const char *url)
{
    return queue_hint(client, "fetch-failed", url);
}

peerd_result peerd_origin_failed(peerd_client *client, const char *url)
{
    return queue_hint(client, is_greeted_back(client) ? "origin-failed" : "fetch-failed", url);
}

peerd_result peerd_progress(peerd_client *client, const char *url)
{
    return is_greeted_back(client) ? queue_hint(client, "progress", url) : PEERD_OK;
}

peerd_result peerd_uncacheable(peerd_client *client, const char *url)
{
    return queue_hint(client, "uncacheable", url);
}

peerd_result peerd_invalidate(peerd_client *client, const char *url, uint64_t age_ms)
{
    if (age_ms == 0 || client->lacks_leases)
        return peerd_purge(client, url);
    char command[sizeof "invalidate 9223372036854775807"];
    snprintf(command, sizeof command, "invalidate %" PRIu64,
             age_ms < INT64_MAX ? age_ms : INT64_MAX);
    return change_url(client, command, url);
}

peerd_result peerd_ban(peerd_client *client, const char *expression)
{
    return queue_hint(client, "ban", expression);
}

peerd_result peerd_outdated(peerd_client *client, const char *url)
{
    return queue_hint(client, "outdated", url);
}

peerd_result peerd_served_size(peerd_client *client, const char *url, int64_t body_bytes)
{
    char command[sizeof "served 9223372036854775807"] = "served -";
    if (body_bytes >= 0)
        snprintf(command, sizeof command, "served %" PRId64, body_bytes);
    return queue_hint(client, command, url);
}

peerd_result peerd_count(peerd_client *client, const char *name, uint32_t amount)
{
    if (!is_name(name))
        return client_fail(client, PEERD_INVALID,
                           "a counter's name has 1 to 63 letters, digits and .-_");
    char argument[NAME_BYTES + sizeof " 4294967295"];
    snprintf(argument, sizeof argument, "%s %" PRIu32, name, amount);
    return queue_hint(client, "count", argument);
}
