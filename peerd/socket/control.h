/* The unix socket: connections, lines and back-pressure. commands.c gives the lines meaning. */
#ifndef PEERD_CONTROL_H
#define PEERD_CONTROL_H

#include "peerd/node/node.h"

control *control_start(node *n, cd_error *err);
/* Accepts NULL. */
void control_stop(control *c);

#endif
