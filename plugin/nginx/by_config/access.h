/*
 * Who may read an object, through the siblings' port or through the router. Any local user can
 * reach the router and peerd's routes, so only a miss with the configuration's credential gets a
 * proof. A configuration from release 0.2 has none, and siblings admit it by its address.
 */
#ifndef PLUGIN_NGINX_BY_CONFIG_ACCESS_H
#define PLUGIN_NGINX_BY_CONFIG_ACCESS_H

#include "plugin/api/sibling_addresses.h"
#include "plugin/net/http_fetch.h"
#include "plugin/nginx/cache/settings.h"

/* Peerd-Key starts with this, the credential and a semicolon, so older snippets send it too. */
#define NGINX_CREDENTIAL_LABEL "local="
/* The fallback server answers a HEAD of this with 204 if the configuration has a credential. */
#define NGINX_PROBE_PATH "/.peerd-proofs"

/* Set the first three, and zero the rest. It must not move. */
typedef struct nginx_access {
    const plugin_host *host;
    const nginx_settings *settings;
    sibling_addresses *addresses;

    bool lacks_credential; /* the configuration that nginx is running */
    bool is_mismatched;    /* the last credential that it showed was not from a current secret */
    bool has_declared;
    unsigned features; /* as declared */
    http_fetch *probe;
    uint64_t next_probe_ms;
} nginx_access;

/* Finds out what configuration nginx is running, and tells the siblings. */
void nginx_access_poll(nginx_access *a);
void nginx_access_stop(nginx_access *a);
void nginx_access_diagnose(const nginx_access *a, json_t *findings);

/* Takes the credential off the router's Peerd-Key. Empty if there is none. */
slice nginx_take_credential(slice *key);
/* Whether a miss that shows this may ask siblings. `with_proof` says whether it gets a proof. */
bool nginx_access_may_ask(nginx_access *a, slice credential, bool *with_proof);
/* For a request at the siblings' port. `key` is NULL if it names no object. */
admission_grounds nginx_access_admit(const nginx_access *a, slice client, slice proof,
                                     const cd_key *key);

#endif
