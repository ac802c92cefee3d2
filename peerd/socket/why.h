/* The socket's commands that say why an object was not shared, and those that ask. */
#ifndef PEERD_SOCKET_WHY_H
#define PEERD_SOCKET_WHY_H

#include "peerd/socket/session.h"

extern const command why_commands[];

#endif
