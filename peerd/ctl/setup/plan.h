/* One run of setup, shared by its steps. */
#ifndef PEERD_CTL_SETUP_PLAN_H
#define PEERD_CTL_SETUP_PLAN_H

#include "peerd/ctl/setup/access.h"
#include "peerd/ctl/setup/offline_site.h"
#include "peerd/ctl/setup/ports.h"
#include "peerd/ctl/setup/record.h"

typedef struct setup_request {
    const char *proxy; /* NULL to find it */
    char *config;      /* peerd.conf, or NULL */
    char *proxy_config;
    bool dry_run;
    bool undo;
    bool yes;
    bool no_restart;
    text_list settings; /* "key=value", from peerd's flags */
} setup_request;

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

/* Works out every change, and makes none. */
bool plan_setup(setup_plan *plan, cd_error *err);
/* The value that setup gives a key on any node, or NULL. */
const char *plan_recommended(const char *key);

#endif
