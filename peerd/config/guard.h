/* Checks that settings are safe together, and reads the secrets that they name. */
#ifndef PEERD_GUARD_H
#define PEERD_GUARD_H

#include "peerd/config/config.h"

/* Prepares `live` for a daemon whose other settings are those of `c`. */
bool guard_prepare(const config *c, live_config *live, cd_error *err);

#endif
