/* Tells a file's format, its fields' roles and its traits from its first lines. */
#ifndef REPLAY_DETECT_H
#define REPLAY_DETECT_H

#include "digest/replay/log/reader.h"

/* The reader has its sample. Leaves it ready to parse from the top. */
bool detect_format(reader *r, const trace_settings *settings, cd_error *err);

#endif
