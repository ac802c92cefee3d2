#include "plugin/client/copies.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "digest/purge/lines.h"
#include "digest/purge/tags.h"
#include "digest/util/moment.h"
#include "plugin/client/client_state.h"

static bool is_current(const peerd_client *client)
{
    return client->connection.greeted == GREETING_RETURNED;
}

static bool is_one_field(slice text)
{
    for (size_t i = 0; i < text.len; i++)
        if ((unsigned char)text.at[i] < ' ')
            return false;
    return text.len <= PEERD_MAX_URL_BYTES;
}

/* Queues the command, the words, a space, and the fields with tabs between them. */
static peerd_result queue_fields(peerd_client *client, const char *command, const char *words,
                                 const slice *fields, size_t count)
{
    size_t len = strlen(words);
    for (size_t i = 0; i < count; i++)
        len += 1 + fields[i].len;
    char *line = malloc(len + 1);
    peerd_result result = PEERD_FULL;
    if (line) {
        char *end = stpcpy(line, words);
        for (size_t i = 0; i < count; i++) {
            *end++ = i == 0 ? ' ' : '\t';
            if (fields[i].len > 0)
                end = mempcpy(end, fields[i].at, fields[i].len);
        }
        *end = '\0';
        result = client_queue(client, command, line);
    }
    client->needs_resync |= result != PEERD_OK;
    free(line);
    return result;
}

static uint64_t age_ms_of(cd_moment moment)
{
    const cd_moment now = moment_now();
    return moment > 0 && moment < now ? (now - moment) / 1000 : 0;
}

/* Release 0.2 takes only fresh copies. */
static peerd_result queue_released_copy(peerd_client *client, const cd_copy *copy)
{
    char *name = strndup(copy->name.at, copy->name.len);
    if (!name)
        return client_fail(client, PEERD_FULL, "out of memory");
    const bool is_fresh = copy->fresh_until > clock_unix_s();
    peerd_result result =
        is_fresh ? peerd_add(client, name, copy->fresh_until) : peerd_remove(client, name);
    if (is_fresh && result == PEERD_OK && copy->fetch.began > 0)
        result = peerd_fetched(client, name, age_ms_of(copy->fetch.began));
    free(name);
    return result;
}

static peerd_result queue_copy(peerd_client *client, const char *command, const cd_copy *copy)
{
    if (copy->name.len == 0 || !is_one_field(copy->name) || !is_one_field(copy->url))
        return client_fail(client, PEERD_INVALID,
                           "the URL is missing, too long, or has a control character");
    if (!is_current(client))
        return queue_released_copy(client, copy);
    const slice tags = is_one_field(copy->tags) ? copy->tags : slice_of(CD_EVERY_TAG);
    const slice fields[] = {copy->name, copy->url, tags};
    return queue_fields(client, command, cd_copy_format(copy).text, fields, 3);
}

peerd_result peerd_stored(peerd_client *client, const cd_copy *copy)
{
    return queue_copy(client, "stored", copy);
}

peerd_result peerd_listed(peerd_client *client, const cd_copy *copy)
{
    return queue_copy(client, "listed", copy);
}

static peerd_result queue_released_purge(peerd_client *client, const cd_purge *purge)
{
    if (purge->kind != CD_PURGE_URL && purge->kind != CD_PURGE_BAN)
        return client_fail(client, PEERD_REFUSED, "this peerd relays only URLs and bans");
    char *text = strndup(purge->text.at, purge->text.len);
    if (!text)
        return client_fail(client, PEERD_FULL, "out of memory");
    peerd_result result;
    if (purge->kind == CD_PURGE_BAN)
        result = peerd_ban(client, text);
    else if (purge->mode == CD_PURGE_REFRESH)
        result = peerd_outdated(client, text);
    else
        result = peerd_invalidate(client, text, age_ms_of(purge->moment));
    free(text);
    return result;
}

peerd_result peerd_report_purge(peerd_client *client, const cd_purge *purge)
{
    if (!is_one_field(purge->text))
        return client_fail(client, PEERD_INVALID,
                           "the purge is too long, or has a control character");
    if (!is_current(client))
        return queue_released_purge(client, purge);
    return queue_fields(client, "report", cd_purge_format(purge).text, &purge->text, 1);
}

void peerd_hits(peerd_client *client, const char *name, uint32_t count)
{
    char command[sizeof "hits 4294967295"];
    snprintf(command, sizeof command, "hits %" PRIu32, count);
    if (is_current(client) && client_check_url(client, name) == PEERD_OK)
        client_queue(client, command, name);
    else
        while (count-- > 0 && peerd_request(client, name, PEERD_HIT) == PEERD_OK)
            continue;
}

bool peerd_has_unsent(const peerd_client *client)
{
    return connection_unsent_bytes(&client->connection) > 0;
}

peerd_result peerd_emptied(peerd_client *client, cd_moment moment)
{
    char text[sizeof "18446744073709551615"];
    snprintf(text, sizeof text, "%" PRIu64, moment);
    return is_current(client) ? client_queue(client, "emptied", text) : PEERD_OK;
}

/* Release 0.2 does without these. */
static peerd_result queue_remark(peerd_client *client, const char *command, const char *word,
                                 slice name, slice url)
{
    if (name.len == 0 || !is_one_field(name) || !is_one_field(url))
        return client_fail(client, PEERD_INVALID,
                           "the URL is missing, too long, or has a control character");
    const slice fields[] = {name, url};
    return is_current(client) ? queue_fields(client, command, word, fields, 2) : PEERD_OK;
}

peerd_result peerd_not_advertised(peerd_client *client, const char *reason, slice name, slice url)
{
    return queue_remark(client, "not-advertised", reason, name, url);
}

peerd_result peerd_not_fetched(peerd_client *client, const char *reason, slice name, slice url)
{
    return queue_remark(client, "not-fetched", reason, name, url);
}

peerd_result peerd_error_prevented(peerd_client *client, slice name, slice url)
{
    return queue_remark(client, "error-prevented", "", name, url);
}
