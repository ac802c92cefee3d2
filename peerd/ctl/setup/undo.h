/* Takes a setup back: the proxy first, so that it never asks a peerd that has gone. */
#ifndef PEERD_CTL_SETUP_UNDO_H
#define PEERD_CTL_SETUP_UNDO_H

#include "peerd/ctl/setup/plan.h"

bool plan_undo(setup_plan *plan, cd_error *err);
bool undo(setup_plan *plan, cd_error *err);

#endif
