/* The unix socket: connections, lines and back-pressure. commands.c gives the lines meaning. */
#ifndef PEERD_CONTROL_H
#define PEERD_CONTROL_H

#include "peerd/socket/session.h"

typedef struct control control;

control *control_start(const socket_services *services, cd_error *err);
/* Accepts NULL. */
void control_stop(control *c);

#endif
