#include "peerd/mesh/tag.h"

#include <inttypes.h>
#include <stdio.h>

tag tag_of(const cd_stamp *stamp)
{
    tag result;
    snprintf(result.text, sizeof result.text, "%016" PRIx64 "-%" PRIu64, stamp->epoch,
             stamp->version);
    return result;
}

bool tag_parse(slice text, cd_stamp *stamp)
{
    if (slice_starts(text, "W/"))
        text = slice_from(text, 2);
    if (slice_starts(text, "\"")) {
        slice rest = slice_from(text, 1);
        text = slice_until(&rest, '"');
    }
    const slice epoch = slice_until(&text, '-');
    return slice_to_uint(epoch, 16, &stamp->epoch) && slice_to_uint(text, 10, &stamp->version);
}
