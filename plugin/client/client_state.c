#include "plugin/client/client_state.h"

#include <stdarg.h>
#include <stdio.h>

#include "digest/util/clock.h"

peerd_result client_fail(peerd_client *client, peerd_result result, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    vsnprintf(client->error, sizeof client->error, format, args);
    va_end(args);
    return result;
}

peerd_result client_queue(peerd_client *client, const char *command, const char *argument)
{
    if (!connection_queue(&client->connection, command, slice_of(argument)))
        return client_fail(client, PEERD_FULL, "the queue for peerd is full; flush it more often");
    return PEERD_OK;
}

/* A line break in a URL would start another command. */
peerd_result client_check_url(peerd_client *client, const char *url)
{
    if (!url || !*url || *url == ' ')
        return client_fail(client, PEERD_INVALID, "the URL is missing, or starts with a space");
    for (size_t i = 0; url[i]; i++) {
        if ((unsigned char)url[i] < ' ')
            return client_fail(client, PEERD_INVALID,
                               "the URL has a control character; percent-encode it");
        if (i == PEERD_MAX_URL_BYTES)
            return client_fail(client, PEERD_INVALID, "the URL is longer than the limit of %d KiB",
                               PEERD_MAX_URL_BYTES >> 10);
    }
    return PEERD_OK;
}

uint64_t client_deadline_in(uint64_t ms)
{
    return clock_now_ns() + ms * NS_PER_MS;
}
