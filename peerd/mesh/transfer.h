/*
 * A request to a sibling that is repeated without end: TLS, the proof of the secret, the limit on
 * silence, and back-off. A sibling's digest and its channel each have one.
 */
#ifndef PEERD_MESH_TRANSFER_H
#define PEERD_MESH_TRANSFER_H

#include "peerd/mesh/context.h"
#include "peerd/mesh/handshake.h"

/* Each function is given the transfer's owner. One that fails leaves the reason in `fault`. */
typedef struct transfer_handler {
    /* Sets the URL and options of a new request. False when out of memory. */
    bool (*prepare)(void *owner);
    /* Takes a piece of the body of a 200. */
    bool (*receive)(void *owner, slice bytes);
    /* The response has ended. On success, gives the time until the next request. */
    bool (*finish)(void *owner, long status, uint64_t *pause_ms);
    /* The request is gone, however it ended. */
    void (*disconnected)(void *owner);
    /* Optional. Follows `disconnected` after a failure, and may put `retry_at_ms` off. */
    void (*failed)(void *owner, bool was_stable);
} transfer_handler;

typedef struct transfer {
    const mesh_context *mesh;
    const sibling_spec *spec;
    const transfer_handler *handler;
    void *owner;
    uint64_t received_bytes;
    uint64_t heard_ms; /* when a whole message last came, or 0; the owner sets it */
    uint64_t retry_at_ms;
    uint32_t backoff_ms;
    uint64_t jitter;

    /* The current request, or the last. */
    CURL *curl; /* NULL between requests */
    struct curl_slist *connect_to;
    handshake handshake;
    bool to_peerd; /* so the secret is proved both ways */
    long status;   /* 0 until a response has come */
    size_t refusal_bytes;
    char curl_error[CURL_ERROR_SIZE];
    cd_error fault;
    const char *fix; /* for the fault, or NULL if none is known */
    uint64_t connected_ms;
    uint64_t active_ms; /* when a byte last came */
} transfer;

/* It keeps all four pointers, and connects at its first tick. */
void transfer_init(transfer *t, const mesh_context *context, const sibling_spec *spec,
                   const transfer_handler *handler, void *owner);

/* Connects when it is time to, and gives up on a silent request. */
void transfer_tick(transfer *t);
/* Ends any request. Another starts at the next tick. Not from within `receive`. */
void transfer_reset(transfer *t);
fetch_done transfer_done;

/* For `prepare`: asks for a route of the sibling's peerd. `path` must outlive the request. */
bool transfer_ask_peerd(transfer *t, const char *path, const char *query);
/* For `finish`: fails with the response's status. */
bool transfer_refused(transfer *t);

#endif
