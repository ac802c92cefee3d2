/* The top of the library: the kinds of digest, and the public functions that choose among them. */
#include "digest/cab/kind_cab.h"
#include "digest/fp/kind_fp.h"

static const cd_kind *const kinds[] = {&cd_kind_cab, &cd_kind_fp};

enum { KIND_COUNT = sizeof kinds / sizeof(const cd_kind *) };

const char *cd_publisher_strategy(size_t i)
{
    return i < KIND_COUNT ? kinds[i]->strategy : NULL;
}

cd_publisher *cd_publisher_new(const cd_publisher_config *config, cd_error *err)
{
    for (size_t i = 0; i < KIND_COUNT; i++)
        if (strcmp(kinds[i]->strategy, config->strategy) == 0)
            return cd_create_publisher(kinds[i], config, err);
    cd_error_set(err, CD_INVALID, "there is no strategy \"%s\"", config->strategy);
    return NULL;
}

static const cd_kind *find_kind(uint8_t id)
{
    for (size_t i = 0; i < KIND_COUNT; i++)
        if (kinds[i]->id == id)
            return kinds[i];
    return NULL;
}

cd_replica *cd_replica_new(size_t max_bytes)
{
    return cd_create_replica(find_kind, max_bytes);
}
