/* The user that peerd runs as, and what that user must be able to open. */
#ifndef PEERD_CTL_SETUP_ACCESS_H
#define PEERD_CTL_SETUP_ACCESS_H

#include "peerd/ctl/setup/settings.h"
#include "plugin/setup/proxy.h"

#define DEFAULT_STATE_DIR "/var/lib/peerd"

typedef struct account {
    char user[MAX_ACCOUNT_LEN + 1];
    char group[MAX_ACCOUNT_LEN + 1];
    uid_t uid;
    gid_t gid;
} account;

/* That of the proxy's workers. It is never root. */
bool account_of_proxy(const proxy_site *proxy, account *out, cd_error *err);

enum { PROTECT_HOME = 1, PRIVATE_TMP = 2 };

/* Those of the unit's settings that keep peerd from a path. */
unsigned sandbox_hiding(const char *path);

/* Makes a secret at `default_path` unless there is one, and lets the account read it. */
bool access_plan_secret(setting_list *settings, const account *user, const char *default_path,
                        change_list *changes, secrets *known, cd_error *err);

/* Checks the files and directories that the settings name. */
bool access_check(const config *c, const account *user, cd_error *err);

#endif
