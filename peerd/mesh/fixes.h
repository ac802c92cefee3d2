/* What an operator should do about a request to a sibling that failed. */
#ifndef PEERD_MESH_FIXES_H
#define PEERD_MESH_FIXES_H

#include <curl/curl.h>

#include "digest/core/slice.h"

#define FIX_SECRET "give both nodes the same secret-file, and reload them"

/* Both give constant text, or NULL if they know no fix. */
const char *fix_for_connection(CURL *request, CURLcode result, const char *message);
const char *fix_for_refusal(long status, slice reason);

#endif
