/* The socket's commands for operators. */
#ifndef PEERD_ADMIN_H
#define PEERD_ADMIN_H

#include "peerd/socket/commands.h"

command_handler admin_status, admin_config, admin_diagnose, admin_reload, admin_resync, admin_pause,
    admin_resume;

#endif
