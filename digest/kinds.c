#include "digest/core/kind.h"

static const cd_kind *const kinds[] = {&cd_kind_cab, &cd_kind_fp};

enum { KIND_COUNT = sizeof kinds / sizeof(const cd_kind *) };

const char *cd_publisher_strategy(size_t i)
{
    return i < KIND_COUNT ? kinds[i]->strategy : NULL;
}

const cd_kind *cd_kind_named(const char *strategy)
{
    for (size_t i = 0; i < KIND_COUNT; i++)
        if (strcmp(kinds[i]->strategy, strategy) == 0)
            return kinds[i];
    return NULL;
}

const cd_kind *cd_kind_with_id(uint8_t id)
{
    for (size_t i = 0; i < KIND_COUNT; i++)
        if (kinds[i]->id == id)
            return kinds[i];
    return NULL;
}
