/*
 * Asks peerd where a miss is to come from. Any number of workers wait on one connection. One of
 * them reads it for all, so a worker that asks alone involves no other thread.
 */
#ifndef VMOD_ACQUIRER_H
#define VMOD_ACQUIRER_H

#include "plugin/client/peerd_client.h"
#include "plugin/varnish/vmod/module.h"

typedef struct acquirer acquirer;

/* NULL on failure, with errno set. */
acquirer *acquirer_new(const char *socket_path, vtim_dur timeout);
/* Takes NULL. */
void acquirer_free(acquirer *self);

/* On failure the verdict is the origin, and the result is false. */
bool acquirer_ask(acquirer *self, const peerd_question *asked, peerd_answer *answer);

/* Closes the connection, which the next question opens. No worker may be asking. */
void acquirer_disconnect(acquirer *self);

#endif
