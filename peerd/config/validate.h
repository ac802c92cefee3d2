/* Checks that settings are safe together, and reads the secrets that they name. */
#ifndef PEERD_CONFIG_VALIDATE_H
#define PEERD_CONFIG_VALIDATE_H

#include "peerd/config/config.h"

/* Checks `live` together with the fixed settings of `c`, and loads its secrets. */
bool config_validate(const config *c, live_config *live, cd_error *err);

/* Whether a start could use the directories of the socket and the state. It creates nothing. */
bool config_check_directories(const config *c, cd_error *err);

#endif
