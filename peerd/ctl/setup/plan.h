/* One run of setup, shared by its steps. */
#ifndef PEERD_CTL_SETUP_PLAN_H
#define PEERD_CTL_SETUP_PLAN_H

#include "peerd/ctl/setup/access.h"
#include "peerd/ctl/setup/offline_site.h"
#include "peerd/ctl/setup/ports.h"
#include "peerd/ctl/setup/record.h"
#include "peerd/ctl/setup/setup.h"

typedef struct setup_plan {
    const setup_request *request;
    setup_record record;
    found_proxy proxy;
    change_list of_peerd;
    change_list of_proxy;
    bool restarts; /* the proxy, where a reload would otherwise do */

    /* An undo has none of these. */
    full_path config_file;
    setting_list settings;
    config config;
    offline_site site;
    account user;
    node_ports ports;
    endpoint own_host; /* as the list of siblings names this node, or empty */
} setup_plan;

/* plan.c: works out every change, and makes none. */
bool plan_setup(setup_plan *plan, cd_error *err);
/* The value that setup gives a key on any node, or NULL. */
const char *plan_recommended(const char *key);

/* install.c and undo.c */
bool install(setup_plan *plan, cd_error *err);
bool plan_undo(setup_plan *plan, cd_error *err);
bool undo(setup_plan *plan, cd_error *err);
/* Reloads or restarts the proxy, if it is running and its files have changed. */
bool activate_proxy(const setup_plan *plan, cd_error *err);

/* next_node.c */
void describe_next_node(const setup_plan *plan, cd_buf *out);

#endif
