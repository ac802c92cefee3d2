/* A thread of a proxy's module that keeps one connection to peerd, and acts on what arrives. */
#ifndef PLUGIN_CLIENT_CONNECTION_THREAD_H
#define PLUGIN_CLIENT_CONNECTION_THREAD_H

#include <pthread.h>

#include "plugin/client/connection.h"

typedef struct connection_thread {
    /* The owner sets these. */
    const char *name;
    peerd_proxy proxy;
    unsigned features;
    size_t max_queue_bytes;
    size_t max_reply_bytes;
    /* Connects, or queues what is due. Returns the ms until it must run again, or -1 for never. */
    int (*prepare)(peerd_connection *c);
    /* False if the connection is of no more use. */
    bool (*take_reply)(peerd_connection *c, const peerd_reply *reply);

    char *socket_path; /* NULL while it is stopped */
    peerd_connection connection;
    pthread_t thread;
    int stop_event;
} connection_thread;

bool connection_thread_uses(const connection_thread *self, const char *socket_path);
/* It must be stopped. False if there is no memory, descriptor or thread for it. */
bool connection_thread_start(connection_thread *self, const char *socket_path);
/* Waits for the thread, if it runs. */
void connection_thread_stop(connection_thread *self);

#endif
