/* The sentences and tables that the terminal and the page share. All are plain text. */
#ifndef REPLAY_WORDS_H
#define REPLAY_WORDS_H

#include "digest/replay/findings.h"
#include "digest/util/table.h"

typedef struct phrase {
    char text[160];
} phrase;

phrase phrase_of(const char *pattern, ...) __attribute__((format(printf, 1, 2)));

/* Adds a sentence. Control characters, which only outside text can bring, become '?'. */
void say(text_list *sentences, const char *pattern, ...) __attribute__((format(printf, 2, 3)));

const char *input_name(const findings *found, size_t file);
phrase caches_phrase(const mesh_shape *caches); /* 2 lru caches of 16,000 objects */
phrase scene_phrase(const findings *found, const scene *sc);
/* The strategy, with its budget if the table has several. */
phrase result_phrase(const findings *found, const result *r);

/* What was read; what was skipped or is suspect; and what the figures mean. */
void say_input(const findings *found, text_list *sentences);
void say_faults(const findings *found, text_list *sentences);
void say_terms(const findings *found, text_list *sentences);
/* What a scene's table leaves out. */
void say_details(const findings *found, const scene *sc, text_list *sentences);

/* Steps through the results that have a row in a scene's table, from NULL to NULL. */
const result *next_row(const findings *found, const scene *sc, const result *last);

/* The first row of each is its heading. */
text_table results_table(const findings *found, const scene *sc);
text_table timeline_table(const findings *found, const result *r);
text_table staleness_errors_table(const findings *found, const staleness_table *t);

#endif
