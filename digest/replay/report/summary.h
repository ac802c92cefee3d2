/* The sentences and tables that the terminal and the page share. All are plain text. */
#ifndef REPLAY_SUMMARY_H
#define REPLAY_SUMMARY_H

#include "digest/replay/sim/results.h"
#include "digest/util/table.h"

typedef struct phrase {
    char text[160];
} phrase;

phrase phrase_of(const char *pattern, ...) __attribute__((format(printf, 1, 2)));

/* Adds a sentence. Control characters, which only outside text can bring, become '?'. */
void add_line(text_list *sentences, const char *pattern, ...) __attribute__((format(printf, 2, 3)));

const char *input_name(const sim_results *sim, size_t file);
phrase caches_phrase(const mesh_shape *caches); /* 2 lru caches of 16,000 objects */
phrase scenario_phrase(const sim_results *sim, const scenario *sc);
/* The strategy, with its leases and keep rule: cab-fp+leases+hot */
phrase variant_phrase(const result *r);
/* The same, with its budget if the table has several. */
phrase result_phrase(const sim_results *sim, const result *r);

/* One whose hits are those of the scenario's caches on their own, or NULL. */
const result *result_without_peering(const sim_results *sim, const scenario *sc);

/* What the costs mean. */
void describe_params(const sim_results *sim, text_list *sentences);
/* What a scenario's table leaves out. */
void describe_details(const sim_results *sim, const scenario *sc, text_list *sentences);

/* Steps through the results that have a row in a scenario's table, from NULL to NULL. */
const result *next_row(const sim_results *sim, const scenario *sc, const result *last);

/* The first row of each is its heading. */
text_table results_table(const sim_results *sim, const scenario *sc);
text_table timeline_table(const sim_results *sim, const result *r);
text_table staleness_errors_table(const sim_results *sim, const staleness_table *t);

#endif
