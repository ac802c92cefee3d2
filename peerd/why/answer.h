/* What this node knows of one URL, for `digestctl why` here or at a sibling. */
#ifndef PEERD_WHY_ANSWER_H
#define PEERD_WHY_ANSWER_H

#include "peerd/node/feeds.h"
#include "peerd/node/node.h"

/* The keys that a visitor's URL may have here, held or not. Returns how many. */
size_t why_keys(const node *n, slice url, cd_key keys[MAX_KEYS_OF_URL]);

/* The fields of a node in doc/operating.md, apart from its name and its obstacle. */
json_t *why_answer(const node *n, const feeds *f, slice url);

#endif
