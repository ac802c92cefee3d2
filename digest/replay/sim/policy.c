#include "digest/replay/sim/policy.h"

static const policy *const policies[] = {&policy_lru, &policy_tinylfu, &policy_frd,
                                         &policy_hyperbolic, NULL};

const char *policy_name(size_t i)
{
    return policies[i] ? policies[i]->name : NULL;
}

const policy *policy_named(const char *name)
{
    size_t i = 0;
    while (policies[i] && strcmp(policies[i]->name, name) != 0)
        i++;
    return policies[i];
}
