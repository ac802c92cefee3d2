/* What syslog, the journal and container runtimes put around a program's line. */
#ifndef REPLAY_ENVELOPE_H
#define REPLAY_ENVELOPE_H

#include "digest/core/slice.h"

enum { MAX_ENVELOPES = 4 };

/*
 * Takes up to `most` layers off the line, and returns how many it found. The line may end up in
 * `scratch`, which must have room for it.
 */
unsigned envelope_strip(slice *line, unsigned most, char *scratch);

#endif
