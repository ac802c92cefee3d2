/* What the VMOD reads from HTTP messages, and edits in them. */
#ifndef VMOD_MESSAGE_H
#define VMOD_MESSAGE_H

#include "plugin/http/freshness.h"
#include "plugin/varnish/parse/exchange.h"
#include "plugin/varnish/vmod/module.h"

/*
 * A Varnish asks another for the stored object with this header, whose value is the object's hash,
 * and gets a copy_description in it. Either counts only if Connection names it. No proxy passes
 * that on, so no client or origin can pose as a sibling.
 */
#define COPY_TOKEN "Peerd-Copy"
#define H_COPY HEADER("\013" COPY_TOKEN ":")
/* The request headers that the asker has sent if its client did. A released VMOD sends them all. */
#define H_SENT_HEADERS HEADER("\016Peerd-Headers:")
/* Among those, or in a refusal's Vary: all of them, for the vcl_hash of a released VCL. */
#define ALL_HEADERS "Peerd-All"
#define H_TAKES_STALE HEADER("\014Peerd-Stale:")
#define H_PROOF HEADER("\014Peerd-Proof:")

/* How long the response stays fresh, to and from other proxies. */
#define H_SECONDS_LEFT HEADER("\020X-Accel-Expires:")
#define H_X_VARNISH HEADER(counted_id_header())

const char *header_or(const struct http *message, hdr_t name, const char *absent);

/* The copy header's value, or NULL. */
const char *copy_header(const struct http *message);
void set_copy_header(struct http *message, const char *value);

typedef struct absolute_url {
    char text[8192];
} absolute_url;

/* The URL that the mesh knows the request by. False if it has none, or a longer one. */
bool url_of(const struct http *request, absolute_url *url);
/* The same for an absolute URL, whatever its scheme: Varnish does not tell http from https. */
bool url_parse(slice text, absolute_url *url);
/* Whether that is the built-in vcl_hash's result, so that the URL says which object is meant. */
bool is_hashed_by_url(const struct http *request, const uint8_t digest[DIGEST_LEN]);
/* What the mesh calls the objects under a hash: the URL, or else URL#HEX with half of the hash. */
bool object_name(const struct http *request, const uint8_t digest[DIGEST_LEN], absolute_url *name);

/* One of the request headers by which an object was stored as a variant. */
typedef struct varied_header {
    slice name;
    slice value; /* `at` is NULL if the request had none */
} varied_header;

/* Takes the next one off an object's OA_VARY, which may be NULL. False when there is none. */
bool take_varied_header(const uint8_t **vary, varied_header *header);

freshness freshness_of(const struct http *response);
/* Whether anyone may have this response, whatever the site's VCL chose to cache. */
bool is_public(const struct http *response);

/* Removes the last header of this name, which the latest hop added. Gives its value, or NULL. */
const char *take_last_header(struct http *message, hdr_t name);
/* Removes the latest hop from Via, whether it has a line of its own or was merged. */
void remove_last_via(struct http *message);
/* Removes what a sibling nginx or Squid added to the origin's response. */
void remove_foreign_hop(struct http *response);

#endif
