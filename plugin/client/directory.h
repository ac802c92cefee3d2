/*
 * The siblings' proxies, and who may read an object, as peerd's reply to `siblings` gives them. It
 * needs only libc. A directory never changes, so any number of threads may read one. NULL is a
 * directory with nobody in it.
 */
#ifndef PLUGIN_CLIENT_DIRECTORY_H
#define PLUGIN_CLIENT_DIRECTORY_H

#include "cabdigest/key.h"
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

/* A request at the port for siblings. */
typedef struct admission_request {
    ip_address from;
    slice proof; /* Peerd-Proof, or empty */
    /* Every key of the object that would be served, computed from it and not told by the asker. */
    const cd_key *keys;
    size_t key_count;
} admission_request;

typedef enum admission_grounds {
    ADMIT_NONE,
    ADMIT_PROOF,
    ADMIT_SQUID,   /* it relays its clients' headers: heed none of ours, and serve by URL alone */
    ADMIT_ADDRESS, /* there is no secret, or that sibling's proxy cannot send proofs */
} admission_grounds;

admission_grounds directory_admit(const sibling_directory *d, const admission_request *request);
/* What a Squid sends as Peerd-Proof, since it cannot send one for each object. May be empty. */
const char *directory_squid_credential(const sibling_directory *d);
/* Unless it has, addresses alone decide. True of NULL. */
bool directory_has_secret(const sibling_directory *d);

#endif
