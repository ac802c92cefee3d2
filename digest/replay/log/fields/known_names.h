/* The names that servers, CDNs and log shippers give to fields. */
#ifndef REPLAY_KNOWN_NAMES_H
#define REPLAY_KNOWN_NAMES_H

#include "digest/replay/log/fields/roles.h"

/* The meaning of a name, with no role if it has none of those outside `excluded`, as ROLE_BITs. */
meaning known_name_meaning(slice name, uint32_t excluded);

/* The unit that ends a name, as in "size_kb" or "Latency (ms)", if it suits the role. */
field_unit known_name_unit(slice name, role r);

/* Notes in `names` what a field without a role tells about the program that wrote the log. */
void known_name_notice(slice name, field_names *names);

#endif
