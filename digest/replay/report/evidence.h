/* Whether a log can support a verdict, and if not, what would. */
#ifndef REPLAY_REPORT_EVIDENCE_H
#define REPLAY_REPORT_EVIDENCE_H

#include "digest/replay/sim/results.h"

/* The simulated hit ratios of caches that share nothing, and that share everything. */
typedef struct hit_range {
    double alone;
    double together;
} hit_range;

typedef struct objection {
    const char *headline; /* NULL if there is none */
    bool needs_format;    /* one of `advised_formats` would answer it */
} objection;

/* Adds sentences on what is missing to `reasons`. */
objection evidence_objection(const sim_results *sim, hit_range simulated, text_list *reasons);

typedef struct log_format_advice {
    const char *proxy;
    const char *where; /* the directive or the command that takes it */
    const char *format;
} log_format_advice;

enum { ADVISED_FORMATS = 2 };
extern const log_format_advice advised_formats[ADVISED_FORMATS];

#endif
