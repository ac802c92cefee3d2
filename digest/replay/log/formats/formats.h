/* The formats of logs and traces, by name. */
#ifndef REPLAY_LOG_FORMATS_FORMATS_H
#define REPLAY_LOG_FORMATS_FORMATS_H

#include "digest/replay/log/fields/parser.h"

extern const format format_squid, format_haproxy, format_elb, format_combined, format_w3c,
    format_json, format_csv, format_wikibench, format_spc, format_arc, format_keys, format_custom,
    format_lancache, format_envoy, format_s3, format_npm, format_cloudfront, format_bunny,
    format_pairs;

/* Those that can be detected, strictest first. NULL past the last. */
const format *format_at(size_t i);

/* The names that --format takes, NULL past the last, and the format of one. "auto" has none. */
const char *format_choice(size_t i);
const format *format_named(const char *name);

#endif
