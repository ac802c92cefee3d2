/* A fuzz target gives arbitrary bytes to one of our parsers, and checks what must always hold. */
#ifndef FUZZ_FUZZ_H
#define FUZZ_FUZZ_H

#include "cabdigest/buf.h"
#include "cabdigest/key.h"
#include "digest/core/slice.h"
#include "digest/util/options.h"

enum { MAX_SEEDS = 128 };

typedef struct seeds {
    cd_buf at[MAX_SEEDS];
    size_t count;
} seeds;

typedef struct target {
    const char *name;
    /* `input` is an allocation of just its size. Says whether the parser accepted it. */
    bool (*run)(cd_span input);
    /* The seeds are texts, ending with NULL, or made by our own encoders, or both. */
    const char *const *texts;
    void (*make_seeds)(seeds *out);
} target;

/* NULL past the last, or if there is none. */
const target *target_at(size_t i);
const target *target_named(const char *name);

/* Aborts, as a sanitizer would, so that the input is kept. */
#define REQUIRE(condition) ((condition) ? (void)0 : fuzz_fail(#condition, __FILE__, __LINE__))
_Noreturn void fuzz_fail(const char *condition, const char *file, int line);

/* A new, empty seed to write into. */
cd_buf *seeds_add(seeds *s);

static inline slice text_of(cd_span input)
{
    return (slice){(const char *)input.data, input.len};
}

/* Takes a part that has its length in two bytes before it, or what is left of one. */
cd_span fuzz_take_part(cd_span *input);
void fuzz_put_part(cd_buf *out, const void *bytes, size_t len);

/* A copy, to be freed, in an allocation of just its size, so that ASan sees a read past it. */
void *fuzz_exact_copy(const void *bytes, size_t len);
/* The same with a NUL after it. */
char *fuzz_string(slice text);

/* A path in a folder of this process's own, which goes at exit. It lasts until the next call. */
const char *fuzz_path(const char *name);
/* Writes a file there, and returns its path, which is to be freed. */
char *fuzz_file(const char *name, cd_span content);

/* A well-spread key for each number. */
cd_key fuzz_key(uint64_t number);
/* One for the process. */
cd_hasher *fuzz_hasher(void);

#endif
