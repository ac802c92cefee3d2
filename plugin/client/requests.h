/* The acquires in flight: their commands, replies and deadlines. Nothing here does I/O. */
#ifndef PLUGIN_CLIENT_REQUESTS_H
#define PLUGIN_CLIENT_REQUESTS_H

#include "plugin/client/client_state.h"

/* Queues the command. The connection must be open. */
peerd_result requests_add(peerd_client *client, const peerd_question *question, unsigned timeout_ms,
                          void *cookie);
void requests_cancel(peerd_client *client, const void *cookie);

/* False if the reply is neither to an acquire nor about a lease event. */
bool requests_take_reply(peerd_client *client, const peerd_reply *reply);
/* Takes the oldest answer, or unless `cookie` is NULL, the oldest with that cookie. */
bool requests_take_answer(peerd_client *client, const void *cookie, peerd_answer *answer);

/* Answers the requests whose deadlines have passed. */
void requests_expire(peerd_client *client);
/* The earliest deadline, or UINT64_MAX. */
uint64_t requests_deadline_ns(const peerd_client *client);
/* Whether peerd has yet to respond to a request that timed out. */
bool requests_are_overdue(const peerd_client *client);

/* The connection is gone. */
void requests_fail_all(peerd_client *client);
void requests_free(peerd_client *client);

#endif
