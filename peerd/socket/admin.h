/* The socket's commands for operators. */
#ifndef PEERD_ADMIN_H
#define PEERD_ADMIN_H

#include "peerd/socket/session.h"

extern const command admin_commands[];

#endif
