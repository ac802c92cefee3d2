/* store.log: time action dir file key status date last-modified expires type sizes method URL */
#ifndef PLUGIN_SQUID_STORE_STORE_LOG_H
#define PLUGIN_SQUID_STORE_STORE_LOG_H

#include "plugin/squid/store/store.h"

/* Applies one line to the store models. False if it does not have that format. */
bool squid_store_log_line(squid_store *store, slice line);

#endif
