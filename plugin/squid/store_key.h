/* The key under which Squid stores an object: that of its Store-ID, or else of its URL. */
#ifndef PLUGIN_SQUID_STORE_KEY_H
#define PLUGIN_SQUID_STORE_KEY_H

#include "cabdigest/buf.h"
#include "cabdigest/key.h"
#include "digest/util/slice.h"

/*
 * Undoes the percent-encoding of a logformat's %#. Controls and spaces stay encoded, so the result
 * is still a word. It is in `room` or in `text`, and is empty when out of memory.
 */
slice squid_unescape(slice text, cd_buf *room);

/* Squid hashes a Store-ID as it stands, where a URL would have its host put in lower case. */
cd_key squid_key_of_store_id(slice store_id);

#endif
