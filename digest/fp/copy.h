/* A set of fingerprints as a replica's copy, and the body of its full digest. */
#ifndef CABDIGEST_FP_COPY_H
#define CABDIGEST_FP_COPY_H

#include "digest/core/kind.h"

extern const cd_copy_ops cd_fp_copy_ops;

#endif
