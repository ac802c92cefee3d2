/* The targets under libFuzzer. FUZZ_TARGET names the one to run. */
#include <stdlib.h>

#include "tests/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const target *chosen;
    if (!chosen && getenv("FUZZ_TARGET"))
        chosen = target_named(getenv("FUZZ_TARGET"));
    REQUIRE(chosen);
    chosen->run((cd_span){data, size});
    return 0;
}
