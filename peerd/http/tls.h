/* The server's side of TLS, which libmicrohttpd leaves to GnuTLS. libcurl does the reader's. */
#ifndef PEERD_HTTP_TLS_H
#define PEERD_HTTP_TLS_H

#include <microhttpd.h>

#include "peerd/config/config.h"

/* PEM text, each ending in a NUL, or empty if it is not set. */
typedef struct tls_files {
    cd_buf cert;
    cd_buf key;
    cd_buf ca;
    time_t expires; /* the earliest in `cert`'s chain, or 0 */
    time_t renew_from;
} tls_files;

/* Reads and checks the files. Call tls_free() whether or not it succeeds. */
bool tls_load(const config *c, tls_files *files, cd_error *err);
void tls_free(tls_files *files);
bool tls_equal(const tls_files *a, const tls_files *b);

/* Whether the certificate has expired, or soon will. */
bool tls_needs_renewal(const tls_files *files);
/* Logs a warning if so. */
void tls_warn_of_expiry(const config *c, const tls_files *files);

bool tls_is_used(struct MHD_Connection *connection);
/* As send(). After EAGAIN, the next call must begin with the same bytes. */
ssize_t tls_send(struct MHD_Connection *connection, const void *bytes, size_t len);
/* Why the client's certificate is not accepted, or NULL if an authority in tls-ca signed it. */
const char *tls_client_fault(struct MHD_Connection *connection);

#endif
