/* Updates the store models from the access log: new objects, new expiries and corrections. */
#ifndef PLUGIN_SQUID_STORE_OBSERVE_H
#define PLUGIN_SQUID_STORE_OBSERVE_H

#include "plugin/squid/log/access_log.h"
#include "plugin/squid/store/store.h"

typedef enum squid_line_age {
    LINE_OF_EARLIER_RUN, /* of Squid */
    LINE_OF_THIS_RUN,    /* from the log's history */
    LINE_NEW,
} squid_line_age;

/* A GET or an ICP query. */
void squid_store_observe(squid_store *store, const squid_request *r, const cd_key *key,
                         squid_line_age age);

#endif
