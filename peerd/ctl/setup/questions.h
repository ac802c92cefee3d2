/* What setup asks the operator. */
#ifndef PEERD_CTL_SETUP_QUESTIONS_H
#define PEERD_CTL_SETUP_QUESTIONS_H

#include <stdbool.h>

/* `title` is the proxy's. */
bool ask_to_restart(const char *title);
/* The value for on-empty, or NULL if there is no terminal, or no answer. */
const char *ask_on_empty(const char *title);

#endif
