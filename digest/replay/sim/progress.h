/* A progress bar on standard error, where that is a terminal. */
#ifndef REPLAY_PROGRESS_H
#define REPLAY_PROGRESS_H

#include <stdbool.h>
#include <stdint.h>

typedef struct progress_bar {
    bool enabled;
    bool drawn;
    double start_s;
    double drawn_at_s;
} progress_bar;

progress_bar progress_start(void);
/* A negative `fraction` is an unknown one. Redraws are rate-limited. */
void progress_show(progress_bar *bar, double fraction, uint64_t requests);
void progress_erase(progress_bar *bar);

#endif
