/* What a file's first lines look like, short of parsing: for lists of keys, and for refusals. */
#ifndef REPLAY_LOOKALIKE_H
#define REPLAY_LOOKALIKE_H

#include "digest/replay/log/reader.h"

/* Any word would pass for a key, so this rules out what is more likely something else. */
bool lookalike_may_be_keys(const sample *s, bool in_envelopes);

/* One word above a column of keys: a name for keys, or unlike all the rest. */
bool lookalike_has_title(const sample *s, const field_names *names);

/* Explains what to do about a file of no known format, and returns false. */
bool lookalike_refuse(const sample *s, const field_names *names, cd_error *err);

#endif
