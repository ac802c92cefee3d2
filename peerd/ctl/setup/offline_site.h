/* The node that a peerd with these settings would be, worked out without one. */
#ifndef PEERD_CTL_SETUP_OFFLINE_SITE_H
#define PEERD_CTL_SETUP_OFFLINE_SITE_H

#include "digest/util/path.h"
#include "peerd/config/config.h"

/* It points into itself and into the settings, so neither may move. */
typedef struct offline_site {
    site site;
    sibling_list siblings;
    full_path socket;
    cd_error dns_error; /* of a name that may have addresses which the list lacks; or CD_OK */
} offline_site;

/* It blocks on DNS. Free it either way. */
bool offline_site_make(const config *c, offline_site *out, cd_error *err);
void offline_site_free(offline_site *s);

/* The index of the plugin that writes this proxy's configuration. */
bool find_config_plugin(const char *name, size_t *index, cd_error *err);

#endif
