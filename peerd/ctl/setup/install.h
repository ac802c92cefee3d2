/* Carries a plan out. The proxy is touched last, once all else has passed its check. */
#ifndef PEERD_CTL_SETUP_INSTALL_H
#define PEERD_CTL_SETUP_INSTALL_H

#include "peerd/ctl/setup/plan.h"

bool install(setup_plan *plan, cd_error *err);
/* Reloads or restarts the proxy, if it is running and its files have changed. */
bool activate_proxy(const setup_plan *plan, cd_error *err);

#endif
