/* What the VMOD reads from HTTP messages, and edits in them. */
#ifndef VMOD_MESSAGE_H
#define VMOD_MESSAGE_H

#include "plugin/http/freshness.h"
#include "plugin/varnish/vmod/module.h"

/*
 * A Varnish asks another for a copy of the stored object with this header, whose value is its own
 * hash of the request. The copy comes with "AGE TTL GRACE KEEP FETCHED ARRIVING VARNISH SERIAL":
 * its timers and the time since its origin fetch began, in milliseconds; 1 if it is still being
 * fetched; and the ban_mark of that fetch. Release 0.1 sends only the first four. Either header
 * counts only if Connection names it. No proxy passes that on, so no client or origin can pose as a
 * sibling.
 */
#define COPY_TOKEN "Peerd-Copy"
#define H_COPY HEADER("\013" COPY_TOKEN ":")

/* How long the response stays fresh, to and from other proxies. */
#define H_SECONDS_LEFT HEADER("\020X-Accel-Expires:")
#define H_X_VARNISH HEADER("\012X-Varnish:")

/* The copy header's value, or NULL. */
const char *copy_header(const struct http *message);
void set_copy_header(struct http *message, const char *value);

typedef struct hash_text {
    char text[2 * DIGEST_LEN + 1];
} hash_text;

hash_text hash_to_text(const uint8_t digest[DIGEST_LEN]);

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
