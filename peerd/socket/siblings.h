/* The `siblings` query, for proxy modules that must not resolve names themselves. */
#ifndef PEERD_SOCKET_SIBLINGS_H
#define PEERD_SOCKET_SIBLINGS_H

#include "peerd/socket/session.h"

extern const command sibling_commands[];

#endif
