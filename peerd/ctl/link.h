/* digestctl's blocking calls on a connection to peerd. */
#ifndef CTL_LINK_H
#define CTL_LINK_H

#include <jansson.h>

#include "cabdigest/error.h"
#include "plugin/client/connection.h"

/* Gets what follows "ok" in a reply. */
typedef bool reply_handler(void *context, slice reply, cd_error *err);

/* After success, end with connection_reset(). */
bool link_open(peerd_connection *link, const char *socket_path, cd_error *err);
bool link_queue(peerd_connection *link, const char *command, slice argument, cd_error *err);

/* Sends the queue and handles `replies` replies. An "error" reply fails, with its text. */
bool link_exchange(peerd_connection *link, size_t replies, reply_handler *handle, void *context,
                   cd_error *err);

/* Sends the queue, and returns once its events have been applied. */
bool link_sync(peerd_connection *link, cd_error *err);

/* One command on a connection of its own. Its reply is JSON, or empty, which gives JSON's null. */
json_t *link_query(const char *socket_path, const char *command, const char *argument,
                   cd_error *err);

/*
 * While `reply` has anything "pending", replaces it with the reply to this command. After some
 * seconds it returns what has come.
 */
json_t *link_poll(const char *socket_path, const char *command, const char *argument, json_t *reply,
                  cd_error *err);

/* Has peerd ask every sibling now, and returns the view of the mesh. */
json_t *link_view_mesh(const char *socket_path, cd_error *err);

#endif
