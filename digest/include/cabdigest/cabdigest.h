/* All of libcabdigest's interface, for C and C++. doc/internals/library.md is the guide. */
#ifndef CABDIGEST_H
#define CABDIGEST_H

#ifdef __cplusplus
extern "C" {
#endif

#include "journal.h"
#include "publisher.h"
#include "ranking.h"
#include "replica.h"

#ifdef __cplusplus
}
#endif

#endif
