/* Criterion ignores a worker's exit status. This leaks on purpose, and tests/run.py must notice. */
#include <criterion/criterion.h>

#include "cabdigest/keyset.h"

Test(planted, leak)
{
    for (uint64_t seed = 0; seed < 10; seed++)
        cr_assert_not_null(cd_keyset_new(seed));
}
