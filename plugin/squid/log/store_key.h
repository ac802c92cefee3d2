/* The key under which Squid stores an object: that of its Store-ID, or else of its URL. */
#ifndef PLUGIN_SQUID_LOG_STORE_KEY_H
#define PLUGIN_SQUID_LOG_STORE_KEY_H

#include "cabdigest/key.h"
#include "digest/core/slice.h"

/* Squid hashes a Store-ID as it stands, where a URL would have its host put in lower case. */
cd_key squid_key_of_store_id(slice store_id);
/* Whether it has that same key when it is taken as a URL. */
bool squid_store_id_is_url(cd_hasher *hasher, slice store_id);

#endif
