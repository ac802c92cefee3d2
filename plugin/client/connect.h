/* Reaching peerd's unix socket. */
#ifndef PLUGIN_CONNECT_H
#define PLUGIN_CONNECT_H

#define PEERD_RUN_DIRECTORY "/run/peerd"
#define PEERD_DEFAULT_SOCKET PEERD_RUN_DIRECTORY "/peerd.sock"

/* A descriptor that never blocks, or -1 with errno set. Connecting does not block either. */
int peerd_connect(const char *path);

#endif
