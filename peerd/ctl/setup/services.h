/* peerd as a service, and `digestctl follow` beside it: their files, and starting them. */
#ifndef PEERD_CTL_SETUP_SERVICES_H
#define PEERD_CTL_SETUP_SERVICES_H

#include "peerd/ctl/setup/access.h"

typedef struct service_plan {
    const config *config; /* with its `file` */
    const account *user;
    const text_list *writable; /* directories of the proxy's */
    unsigned hiding;           /* as sandbox_hiding(), of all the proxy's files */
    bool follows;              /* the siblings, for a proxy whose configuration lists them */
} service_plan;

/* A drop-in and a unit under systemd, and otherwise an init script. */
bool services_plan(const service_plan *plan, change_list *changes, cd_error *err);

/* Starts or restarts it, and waits until its socket takes connections. */
bool peerd_service_restart(const char *socket_path, cd_error *err);
bool peerd_service_stop(cd_error *err);

/* Beside this program. */
bool find_own_program(const char *name, file_path *path, cd_error *err);

#endif
