/* Findings for `digestctl doctor`, beyond the plugin_finding() of plugin.h. */
#ifndef PLUGIN_API_FINDING_H
#define PLUGIN_API_FINDING_H

#include "plugin/api/plugin.h"

/* Appends a check that passed, but with advice. doctor shows both, and still exits with 0. */
void plugin_warning(json_t *findings, const char *check, const char *fix, const char *format, ...)
    __attribute__((format(printf, 4, 5)));

#endif
