/* The controller over time, for the status page. Older stretches are kept ever more coarsely. */
#ifndef PEERD_HISTORY_H
#define PEERD_HISTORY_H

#include "peerd/node/node.h"

/* NULL when out of memory. Release it with free(). */
history *history_new(void);

/* Takes a sample if one is due. */
void history_tick(history *h, const node *n);

/* An array of samples, oldest first. Their counters are running totals. */
json_t *history_json(const history *h);

#endif
