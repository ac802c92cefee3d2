/*
 * A connection to peerd's socket: commands are queued and pipelined, and replies are taken line by
 * line. No function here blocks, polls, reads a clock or raises a signal, and only libc is needed.
 *
 * The caller watches `fd` in its own event loop: always for reading, and for writing while
 * connection_unsent_bytes() is above 0. It also matches replies to commands, and keeps the
 * timeouts.
 */
#ifndef PLUGIN_CLIENT_CONNECTION_H
#define PLUGIN_CLIENT_CONNECTION_H

#include "plugin/client/greeting.h"

/* Above the reply to `locate` with the most siblings that peerd takes. */
enum { MAX_LOOKUP_REPLY_BYTES = 96 << 10 };

/* The bytes from `start` to `end` are pending. There are never more than `max_bytes`. */
typedef struct byte_queue {
    char *bytes;
    size_t start;
    size_t end;
    size_t capacity;
    size_t max_bytes;
} byte_queue;

typedef struct peerd_connection {
    const char *path; /* borrowed */
    int fd;           /* -1 while closed */
    byte_queue out;
    byte_queue in;
    size_t pinned_bytes;    /* at the front of `out`, to be dropped if the connection closes */
    greeting_line greeting; /* empty until connection_greet() */
    /* What became of the greeting on this connection. */
    enum { GREETING_UNANSWERED, GREETING_RETURNED, GREETING_REFUSED } greeted;
    unsigned daemon_features; /* once it is returned */
} peerd_connection;

typedef enum io_result {
    IO_DONE,
    IO_AGAIN,  /* call again when `fd` is ready */
    IO_CLOSED, /* by peerd */
    IO_FAILED, /* see errno */
} io_result;

typedef struct peerd_reply {
    enum { REPLY_OK, REPLY_ERROR, REPLY_MALFORMED, REPLY_NOTICE } kind;
    slice text; /* what follows "ok", "error" or "@"; valid until the next receive or reset */
} peerd_reply;

/* A closed connection. */
peerd_connection connection_init(const char *path, size_t max_queue_bytes, size_t max_reply_bytes);
/* Each later connection begins with `hello`, whose answer sets `greeted` and is not a reply. */
void connection_greet(peerd_connection *c, peerd_proxy kind, unsigned features);
/* Connects, unless it is open already. Sets errno on failure. */
bool connection_open(peerd_connection *c);
/* Commands that are wholly unsent, and not pinned, stay queued for the next connection. */
void connection_close(peerd_connection *c);
/* Closes it, and frees both queues. It may be opened again. */
void connection_reset(peerd_connection *c);

/* Queues "COMMAND ARGUMENT", which must have no line break. False if there is no room. */
bool connection_queue(peerd_connection *c, const char *command, slice argument);
/* What is queued now is sent on this connection or not at all. */
void connection_pin_queue(peerd_connection *c);
size_t connection_unsent_bytes(const peerd_connection *c);
/* Sends as much as the socket takes. IO_DONE means that the queue is empty. */
io_result connection_send(peerd_connection *c);

/* Reads once. Take every reply before the next call. A reply past the limit gives EMSGSIZE. */
io_result connection_receive(peerd_connection *c);
/* Takes the next whole reply that has been received, if there is one. */
bool connection_next_reply(peerd_connection *c, peerd_reply *reply);
size_t connection_unread_bytes(const peerd_connection *c);

#endif
