/*
 * Assertions of our own invariants, never of input. They are compiled only into the test builds,
 * which define CD_ASSERTIONS: the library must not abort the program that links it.
 */
#ifndef CABDIGEST_ASSERT_H
#define CABDIGEST_ASSERT_H

#ifdef CD_ASSERTIONS

#include <stdio.h>
#include <stdlib.h>

static inline _Noreturn void cd_assert_failed(const char *file, int line, const char *condition)
{
    (void)fprintf(stderr, "%s:%d: assertion failed: %s\n", file, line, condition);
    abort();
}

#define CD_ASSERT(test) ((test) ? (void)0 : cd_assert_failed(__FILE__, __LINE__, #test))

#else

/* The test is type-checked, and counts as a use of its variables, but is not evaluated. */
#define CD_ASSERT(test) ((void)(0 && (test)))

#endif
#endif
