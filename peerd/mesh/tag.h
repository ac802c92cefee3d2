/* A version of a digest, as it is written in an ETag and after "since=": EPOCH-VERSION. */
#ifndef PEERD_TAG_H
#define PEERD_TAG_H

#include "cabdigest/message.h"
#include "digest/core/slice.h"

typedef struct tag {
    char text[40];
} tag;

tag tag_of(const cd_stamp *stamp);

/* The text may be in quotes, and marked as weak. Leaves `sum` alone. */
bool tag_parse(slice text, cd_stamp *stamp);

#endif
