/* The mesh of the verdict in an operator's units: origin traffic, traffic between nodes, money. */
#ifndef REPLAY_SAVINGS_H
#define REPLAY_SAVINGS_H

#include "digest/replay/report/summary.h"

/* One way to run the mesh. */
typedef struct alternative {
    const char *name;  /* one word, for scripts */
    const char *title; /* for people */
    const result *result;
} alternative;

enum { MAX_ALTERNATIVES = 4 };

/* No peering, and then those of hourly digests, hashing and peerd that were run. */
typedef struct savings {
    alternative alternatives[MAX_ALTERNATIVES];
    size_t count; /* 0 if the verdict is about a single cache */
} savings;

/* `peerd` is the result that stands for it, or NULL. */
savings savings_of(const sim_results *sim, const result *peerd);

/* Shares of what no peering takes from the origin. */
double fetches_saved(const savings *s, const result *r);
double bytes_saved(const savings *s, const result *r);

/* What a result's traffic costs over the log, at the prices given. */
double money_spent(const sim_config *config, const result *r);

/* The rows of the table. */
typedef enum measure {
    ORIGIN_BYTES,
    BYTES_SAVED,
    ORIGIN_FETCHES,
    FETCHES_SAVED,
    ORIGIN_PEAK,
    SIBLING_REQUESTS,
    SIBLING_BYTES,
    CONTROL_BYTES,
    MONEY,
    MONEY_SAVED_MONTHLY,
    MEASURES
} measure;

const char *measure_title(measure m);
/* Whether the log and the options tell enough for it. */
bool measure_is_known(const sim_results *sim, measure m);
double measure_of(const sim_results *sim, const savings *s, measure m, const result *r);
phrase measure_phrase(const sim_results *sim, const savings *s, measure m, const result *r);

/* A column for each alternative. The first row is the heading. */
text_table savings_table(const sim_results *sim, const savings *s);
/* What the table leaves out. */
void describe_savings(const sim_results *sim, const savings *s, text_list *sentences);

#endif
