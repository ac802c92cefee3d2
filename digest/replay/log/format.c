#include "digest/replay/log/format.h"

const format *format_at(size_t i)
{
    static const format *const formats[] = {&format_squid, &format_combined, &format_arc,
                                            &format_keys, NULL};
    return formats[i];
}
