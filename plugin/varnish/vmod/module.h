/* Varnish's headers and the VMOD's prototypes, for every file of the VMOD. */
#ifndef VMOD_MODULE_H
#define VMOD_MODULE_H

#include <stdio.h>
#include <sys/random.h>

#include "digest/util/moment.h"
#include "plugin/client/hit_sampler.h"
#include "plugin/client/peerd_client.h"
#include "plugin/varnish/vmod/compat.h"

#include "vcc_peerd_if.h"

/* What every connection to peerd greets it with. */
enum { VMOD_FEATURES = PEERD_PROOFS | PEERD_STALE_COPIES };

/* Fails the VCL unless it is in one of `methods`, a mask of VCL_MET_*. */
static inline bool called_from(VRT_CTX, unsigned methods, const char *function)
{
    if (ctx->method & methods)
        return true;
    VRT_fail(ctx, "peerd.%s() cannot be called from this subroutine", function);
    return false;
}

/* To the shared log, and to standard error, which varnishd's manager passes on to syslog. */
static inline void log_message(const char *what, const char *detail)
{
    VSL(SLT_Error, NO_VXID, "vmod peerd: %s%s", what, detail);
    fprintf(stderr, "vmod peerd: %s%s\n", what, detail);
}

static inline vtim_mono mono_of(vtim_real time)
{
    return VTIM_mono() - (VTIM_real() - time);
}

static inline vtim_real real_of(vtim_mono time)
{
    return VTIM_real() - (VTIM_mono() - time);
}

static inline vtim_real real_of_moment(cd_moment moment)
{
    return real_of(((double)moment - (double)CD_MOMENT_OF_BOOT) / 1e6);
}

/* Waits on the condition. False once the deadline has passed. */
static inline bool wait_until(pthread_cond_t *condition, pthread_mutex_t *lock, vtim_mono deadline)
{
#ifdef __GLIBC__
    const struct timespec until = VTIM_timespec(deadline);
    return pthread_cond_clockwait(condition, lock, CLOCK_MONOTONIC, &until) == 0;
#else /* musl waits only by the time of day */
    const struct timespec until = VTIM_timespec(real_of(deadline));
    return pthread_cond_timedwait(condition, lock, &until) == 0;
#endif
}

/* For a hash table. */
static inline uint64_t random_seed(void)
{
    uint64_t seed;
    return getrandom(&seed, sizeof seed, 0) == sizeof seed ? seed : moment_now();
}

#endif
