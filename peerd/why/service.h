/* Asks every member what it knows of a URL, and answers their questions. */
#ifndef PEERD_WHY_SERVICE_H
#define PEERD_WHY_SERVICE_H

#include "peerd/node/feeds.h"
#include "peerd/node/node.h"

enum { WHY_QUESTIONS = 8 };

typedef struct why_question {
    uint32_t id;
    uint64_t asked_ms;
    json_t *nodes;   /* this node's row, then one for each sibling */
    json_t *awaited; /* the rows that lack their answers, by member */
} why_question;

typedef struct why_service {
    node *node;
    const feeds *feeds;
    channel_listener listener;
    uint32_t last_id;
    why_question questions[WHY_QUESTIONS]; /* the latest, by their ids' low bits */
} why_service;

/* It must not move afterwards. One of all zeros may be stopped too. */
void why_start(why_service *s, node *n, const feeds *f);
void why_stop(why_service *s);

/* Returns the question's id. */
uint32_t why_ask(why_service *s, slice url);
/* The answers so far, and how many are "pending". NULL if later questions have replaced it. */
json_t *why_answers(const why_service *s, uint32_t id);

#endif
