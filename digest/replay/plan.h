/* Decides what to run: all that was asked for, and the little more that advice needs. */
#ifndef REPLAY_PLAN_H
#define REPLAY_PLAN_H

#include "digest/replay/findings.h"

/* Lays out the scenes and the results in `found`, which must have its settings. */
bool plan_make(findings *found, intake *from, cd_error *err);

#endif
