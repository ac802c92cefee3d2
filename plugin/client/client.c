/* The commands of doc/socket.md, as functions. */
#include "plugin/client/peerd_client.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "digest/util/slice.h"
#include "plugin/client/channel.h"
#include "plugin/client/connect.h"

struct peerd_client {
    channel channel;
    bool behind; /* the last lookup timed out */
};

peerd_client *peerd_client_new(const char *socket_path)
{
    const char *path = socket_path ? socket_path : PEERD_DEFAULT_SOCKET;
    peerd_client *client = NULL;
    if (!*path || strlen(path) >= sizeof client->channel.path) {
        errno = *path ? ENAMETOOLONG : EINVAL;
    } else if ((client = calloc(1, sizeof *client))) {
        memcpy(client->channel.path, path, strlen(path) + 1);
        client->channel.fd = -1;
        client->channel.lost = true;
    }
    return client;
}

void peerd_client_free(peerd_client *client)
{
    if (!client)
        return;
    channel_hang_up(&client->channel);
    free(client->channel.queue);
    free(client);
}

const char *peerd_client_error(const peerd_client *client)
{
    return client->channel.error;
}

/* A line break in a URL would start another command. */
static peerd_result check_url(channel *ch, const char *url)
{
    if (!url || !*url || *url == ' ')
        return channel_fail(ch, PEERD_INVALID, "the URL is missing, or starts with a space");
    for (size_t i = 0; url[i]; i++) {
        if ((unsigned char)url[i] < ' ')
            return channel_fail(ch, PEERD_INVALID,
                                "the URL has a control character; percent-encode it");
        if (i == PEERD_MAX_URL_BYTES)
            return channel_fail(ch, PEERD_INVALID, "the URL is longer than the limit of %d KiB",
                                PEERD_MAX_URL_BYTES >> 10);
    }
    return PEERD_OK;
}

static bool copy_text(slice text, char *out, size_t size)
{
    if (text.len == 0 || text.len >= size)
        return false;
    memcpy(out, text.at, text.len);
    out[text.len] = '\0';
    return true;
}

/* NAME=HOST:PORT or NAME=[IPV6]:PORT. */
static bool parse_sibling(slice text, peerd_sibling *out)
{
    const slice name = slice_until(&text, '=');
    const char *colon = memrchr(text.at, ':', text.len);
    if (!colon)
        return false;
    slice host = {text.at, (size_t)(colon - text.at)};
    uint64_t port;
    if (!slice_to_uint(slice_from(text, host.len + 1), 10, &port) || port > UINT16_MAX)
        return false;
    if (host.len > 2 && host.at[0] == '[' && host.at[host.len - 1] == ']')
        host = (slice){host.at + 1, host.len - 2};
    out->port = (uint16_t)port;
    return copy_text(name, out->name, sizeof out->name) &&
           copy_text(host, out->host, sizeof out->host);
}

peerd_result peerd_lookup(peerd_client *client, const char *url, unsigned timeout_ms,
                          peerd_sibling *found, size_t capacity, size_t *count)
{
    channel *ch = &client->channel;
    *count = 0;
    peerd_result result = check_url(ch, url);
    if (result != PEERD_OK)
        return result;
    const deadline by = deadline_in(timeout_ms);
    const deadline old_work_by = client->behind ? deadline_in(0) : by;
    const char *value = "-";
    result = channel_catch_up(ch, old_work_by);
    if (result == PEERD_OK && client->behind)
        result = channel_flush(ch, old_work_by);
    if (result == PEERD_OK)
        result = channel_ask(ch, "locate ", url, by, &value);
    client->behind = result == PEERD_TIMEOUT;
    if (strcmp(value, "-") == 0)
        return result;

    size_t taken = 0;
    for (slice rest = slice_of(value); rest.len > 0 && taken < capacity; taken++)
        if (!parse_sibling(slice_until(&rest, ','), &found[taken]))
            return channel_fail(ch, PEERD_UNAVAILABLE, "cannot read peerd's list of siblings");
    *count = taken;
    return PEERD_OK;
}

/* An event that peerd's set of keys depends on. */
static peerd_result queue_change(channel *ch, const char *command, const char *argument)
{
    const peerd_result result = channel_queue(ch, command, argument);
    ch->lost |= result != PEERD_OK;
    return result;
}

static peerd_result change_url(peerd_client *client, const char *command, const char *url)
{
    const peerd_result result = check_url(&client->channel, url);
    return result == PEERD_OK ? queue_change(&client->channel, command, url) : result;
}

peerd_result peerd_request(peerd_client *client, const char *url, peerd_served how)
{
    const char *command = how == PEERD_HIT ? "hit " : how == PEERD_MISS ? "miss " : "get ";
    const peerd_result result = check_url(&client->channel, url);
    return result == PEERD_OK ? channel_queue(&client->channel, command, url) : result;
}

peerd_result peerd_add(peerd_client *client, const char *url, uint64_t fresh_until)
{
    char command[sizeof "add-until 4294967295 "] = "add ";
    if (fresh_until > 0 && fresh_until < UINT32_MAX)
        snprintf(command, sizeof command, "add-until %" PRIu32 " ", (uint32_t)fresh_until);
    return change_url(client, command, url);
}

peerd_result peerd_remove(peerd_client *client, const char *url)
{
    return change_url(client, "del ", url);
}

peerd_result peerd_purge(peerd_client *client, const char *url)
{
    return change_url(client, "purge ", url);
}

peerd_result peerd_outcome(peerd_client *client, const char *sibling, bool hit)
{
    static const char allowed[] =
        "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_";
    enum { NAME_BYTES = sizeof((peerd_sibling *)0)->name };
    const size_t len = sibling ? strlen(sibling) : 0;
    if (len == 0 || len >= NAME_BYTES || strspn(sibling, allowed) != len)
        return channel_fail(&client->channel, PEERD_INVALID,
                            "that is no sibling's name; use one that peerd_lookup() gave");
    char argument[NAME_BYTES + sizeof " miss"];
    snprintf(argument, sizeof argument, "%s %s", sibling, hit ? "hit" : "miss");
    return channel_queue(&client->channel, "outcome ", argument);
}

peerd_result peerd_resync_begin(peerd_client *client)
{
    client->channel.lost = false;
    return queue_change(&client->channel, "resync-begin", "");
}

peerd_result peerd_resync_end(peerd_client *client)
{
    return queue_change(&client->channel, "resync-end", "");
}

bool peerd_needs_resync(const peerd_client *client)
{
    return client->channel.lost;
}

peerd_result peerd_flush(peerd_client *client, unsigned timeout_ms)
{
    return channel_flush(&client->channel, deadline_in(timeout_ms));
}

peerd_result peerd_sync(peerd_client *client, unsigned timeout_ms)
{
    const deadline by = deadline_in(timeout_ms);
    const char *value;
    const peerd_result result = channel_catch_up(&client->channel, by);
    return result == PEERD_OK ? channel_ask(&client->channel, "sync", "", by, &value) : result;
}
