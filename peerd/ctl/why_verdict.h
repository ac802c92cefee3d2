/* The one reason that `digestctl why` gives, from what each node knows of the URL. */
#ifndef CTL_WHY_VERDICT_H
#define CTL_WHY_VERDICT_H

#include <jansson.h>

/* `nodes` starts with the one that was asked. Gives "reason", "node", "text" and "fix". */
json_t *why_verdict(const json_t *nodes);

#endif
