/* Finds the proxy on this host, and reads its configuration. */
#ifndef PEERD_CTL_SETUP_PROXIES_H
#define PEERD_CTL_SETUP_PROXIES_H

#include "plugin/setup/proxy.h"

typedef struct found_proxy {
    const proxy_setup *kind;
    bool is_named; /* by its configuration file, and not by its service */
    proxy_site site;
} found_proxy;

/* NULL if there is none of that name. */
const proxy_setup *proxy_kind_named(const char *name);
/* The one that is installed, or of several, the one that is running a cache. */
const proxy_setup *proxy_kind_detect(cd_error *err);

/* `conf` is NULL for the file that its service uses. Free `proxy` either way. */
bool proxy_survey(found_proxy *proxy, const proxy_setup *kind, const char *conf, cd_error *err);
/* For a first setup: the instance that is running, if it is not the service's. Several are refused.
 */
bool proxy_survey_running(found_proxy *proxy, const proxy_setup *kind, cd_error *err);
void proxy_free(found_proxy *proxy);

#endif
