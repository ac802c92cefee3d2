/* What the handlers of routes share. */
#ifndef PEERD_HTTP_HTTP_H
#define PEERD_HTTP_HTTP_H

#include <microhttpd.h>

#include "peerd/status/status.h"

typedef struct readers readers;
typedef struct channel_responses channel_responses;

/* The parts that routes act on. */
typedef struct http_services {
    node *node;
    const feeds *feeds;
    const status_sources *status;
} http_services;

typedef struct http_counters {
    uint64_t readers;
    uint64_t readers_lost;
    uint64_t joins;
    uint64_t join_bytes;
    uint64_t joins_refused;
    uint64_t access_refused;
} http_counters;

typedef struct http_request {
    http_services services;
    http_counters *counters;
    readers *readers;
    channel_responses *channels;
    struct MHD_Connection *connection;
    const char *auth_header; /* if set, the response gets it */
    char auth_value[128];
    const char *allowed_methods; /* likewise */
} http_request;

typedef enum MHD_Result http_handler(const http_request *request);

/* Both give NULL for what is absent. */
const char *http_header(const http_request *request, const char *name);
const char *http_argument(const http_request *request, const char *name);

/* Takes the response, which may be NULL for lack of memory. */
enum MHD_Result http_send(const http_request *request, unsigned status, const char *type,
                          struct MHD_Response *response);
/* Takes the buffer. */
enum MHD_Result http_send_buf(const http_request *request, unsigned status, const char *type,
                              cd_buf *body);
/* One line of plain text. */
enum MHD_Result http_send_text(const http_request *request, unsigned status, const char *format,
                               ...) __attribute__((format(printf, 3, 4)));
enum MHD_Result http_refuse_method(const http_request *request, const char *allowed,
                                   const char *reason);

#endif
