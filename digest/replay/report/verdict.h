/* Whether to peer, how, and at what budget. doc/replay.md gives the rules. */
#ifndef REPLAY_VERDICT_H
#define REPLAY_VERDICT_H

#include "digest/replay/report/evidence.h"
#include "digest/replay/report/savings.h"

typedef enum answer { ANSWER_UNKNOWN, ANSWER_PEER, ANSWER_DO_NOT_PEER } answer;

extern const char *const answer_names[];

typedef struct verdict {
    answer answer;
    const char *headline;
    text_list reasons;
    text_list assumptions;
    savings savings;
    const result *choice;        /* the digest to run; NULL unless the answer is to peer */
    char peerd_flags[192];       /* which run it */
    bool hashing_wins;           /* consistent hashing costs less, or fetches less */
    size_t advised_format_count; /* of `advised_formats` */
} verdict;

verdict verdict_of(const sim_results *sim);
void verdict_free(verdict *v);

#endif
