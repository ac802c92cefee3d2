/* The `cab-fp` strategy, which publishes a set of fingerprints (doc/internals/cab-fp.md). */
#ifndef CABDIGEST_FP_KIND_FP_H
#define CABDIGEST_FP_KIND_FP_H

#include "digest/core/kind.h"

extern const cd_kind cd_kind_fp;

#endif
