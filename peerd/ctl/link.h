/* digestctl's connection to peerd. Lines go out and replies come in at once, so neither blocks. */
#ifndef CTL_LINK_H
#define CTL_LINK_H

#include <jansson.h>

#include "cabdigest/error.h"
#include "digest/util/slice.h"

typedef struct peerd_link peerd_link;

/* Gets what follows "ok" in a reply. */
typedef bool reply_handler(void *context, slice reply, cd_error *err);

peerd_link *link_open(const char *socket_path, cd_error *err);
void link_close(peerd_link *link);

/* Queues a line, and returns how many bytes are queued. */
size_t link_queue(peerd_link *link, slice command, slice argument);

/* Sends the queue and handles `replies` replies. An "error" reply fails, with its text. */
bool link_exchange(peerd_link *link, size_t replies, reply_handler *handle, void *context,
                   cd_error *err);

/* Sends the queue, and returns once its events have been applied. */
bool link_sync(peerd_link *link, cd_error *err);

/* One command on a connection of its own. Its reply is JSON, or empty, which gives JSON's null. */
json_t *link_ask(const char *socket_path, const char *command, const char *argument, cd_error *err);

#endif
