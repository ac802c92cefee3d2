/* What digestctl and HTTP clients are told of a purge, from the reply to purge-progress. */
#ifndef PEERD_PURGE_RESULTS_H
#define PEERD_PURGE_RESULTS_H

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>

/* How many of the purges up to `last` the nodes have yet to answer for, in all. */
uint64_t purge_count_unanswered(const json_t *progress, json_int_t last, bool reachable_only);

/* A list of each node's `name`, `confirmed`, `removed` (a count of objects) and `error`. */
json_t *purge_results(const json_t *progress, json_int_t last, size_t *unconfirmed);

#endif
