/* The `served` event, and the `mesh` query, which gives every node's savings. */
#ifndef PEERD_SOCKET_SAVINGS_H
#define PEERD_SOCKET_SAVINGS_H

#include "peerd/socket/session.h"

extern const command savings_commands[];

#endif
