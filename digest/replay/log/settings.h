/* The options that say how to read the logs. */
#ifndef REPLAY_LOG_SETTINGS_H
#define REPLAY_LOG_SETTINGS_H

#include "digest/util/options.h"

/* Filled in by `trace_options`. All zeros means the defaults too. */
typedef struct trace_settings {
    const char *format;
    char *log_format;
    text_list fields;
    const char *date_order;
    const char *order;    /* "auto", "time" to merge the files, or "given" to play them in turn */
    double rate;          /* requests a second; above zero, it replaces the clock */
    uint64_t slice_bytes; /* above zero, each slice that a response touches is a request */
} trace_settings;

extern const option trace_options[];

/* Finds bad usage that no option shows alone. trace_new() does so too. */
bool trace_settings_check(const trace_settings *settings, cd_error *err);

#endif
