/* What syslog, the journal and container runtimes put around a program's line. */
#ifndef REPLAY_WRAPPING_H
#define REPLAY_WRAPPING_H

#include "digest/util/slice.h"

enum { MAX_WRAPPINGS = 4 };

/*
 * Takes up to `most` layers off the line, and returns how many it found. The line may end up in
 * `scratch`, which must have room for it.
 */
unsigned wrapping_remove(slice *line, unsigned most, char *scratch);

#endif
