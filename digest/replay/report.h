/* Findings, for people and for scripts. */
#ifndef REPLAY_REPORT_H
#define REPLAY_REPORT_H

#include "digest/replay/experiment.h"

void report_text(const replay_settings *settings, const findings *found, FILE *out);
void report_json(const replay_settings *settings, const findings *found, FILE *out);

#endif
