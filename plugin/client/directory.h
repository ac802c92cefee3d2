/*
 * The siblings' proxies, as peerd's reply to `siblings` gives them. It needs only libc. A directory
 * never changes, so any number of threads may read one. NULL is a directory with nobody in it.
 */
#ifndef PLUGIN_CLIENT_DIRECTORY_H
#define PLUGIN_CLIENT_DIRECTORY_H

#include "plugin/net/ip.h"

typedef struct sibling_directory sibling_directory;

typedef struct sibling_address {
    char name[64];
    ip_address ip;
    uint16_t port;
} sibling_address;

/* NULL if the reply is malformed, or memory runs out. */
sibling_directory *directory_parse(slice reply);
void directory_free(sibling_directory *d);

/* The `*count` addresses of that sibling's proxy. */
const sibling_address *directory_find(const sibling_directory *d, const char *name, size_t *count);
/* Whether a sibling's proxy may send from this address. */
bool directory_lists(const sibling_directory *d, const ip_address *source);

#endif
