/* The `cab` strategy: a Bloom filter, sized and refreshed by the CAB controller. */
#ifndef CABDIGEST_KIND_CAB_H
#define CABDIGEST_KIND_CAB_H

#include "digest/core/kind.h"

extern const cd_kind cd_kind_cab;

#endif
