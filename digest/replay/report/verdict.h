/* Whether to peer, how, and at what budget. doc/replay.md gives the rules. */
#ifndef REPLAY_VERDICT_H
#define REPLAY_VERDICT_H

#include "digest/replay/findings.h"

typedef enum answer { ANSWER_UNKNOWN, ANSWER_PEER, ANSWER_DO_NOT_PEER } answer;

const char *answer_name(answer a);

typedef struct verdict {
    answer answer;
    const char *headline;
    text_list reasons;
    const result *choice;  /* the digest to run; NULL unless the answer is to peer */
    char peerd_flags[128]; /* which run it */
    bool hashing_wins;     /* consistent hashing costs less, or fetches less */
} verdict;

verdict verdict_reach(const findings *found);
void verdict_free(verdict *v);

#endif
