/* Updates the store models from the access log: new objects, new expiries and corrections. */
#ifndef PLUGIN_SQUID_STORE_OBSERVE_H
#define PLUGIN_SQUID_STORE_OBSERVE_H

#include "plugin/squid/log/access_log.h"
#include "plugin/squid/store/store.h"

/* A GET or an ICP query. `this_run` is false for one that an earlier run of Squid served. */
void squid_store_observe(squid_store *store, const squid_request *r, const cd_key *key,
                         bool this_run);

#endif
