#include "peerd/http/tls.h"

#include <errno.h>
#include <gnutls/gnutls.h>
#include <gnutls/x509.h>

#include "digest/util/clock.h"
#include "digest/util/lines.h"
#include "digest/util/log.h"

enum { RENEWAL_S = 14 * 86400 };

static bool read_pem(const char *key, const char *path, cd_buf *text, cd_error *err)
{
    if (!path)
        return true;
    lines *file = lines_open(path, err);
    for (slice line; file && lines_next(file, &line, err);)
        cd_buf_printf(text, "%.*s\n", (int)line.len, line.at);
    lines_close(file);
    if (err->code == CD_OK && (text->failed || text->len == 0))
        cd_error_set(err, CD_INVALID, "%s is empty", path);
    if (err->code != CD_OK)
        cd_error_prefix(err, "%s, which must be PEM", key);
    return err->code == CD_OK;
}

static gnutls_datum_t datum_of(const cd_buf *text)
{
    return (gnutls_datum_t){text->data, (unsigned)text->len};
}

/* libmicrohttpd would only say that it failed. */
static bool check(const config *c, const tls_files *files, gnutls_certificate_credentials_t trial,
                  cd_error *err)
{
    const gnutls_datum_t cert = datum_of(&files->cert);
    const gnutls_datum_t key = datum_of(&files->key);
    const gnutls_datum_t ca = datum_of(&files->ca);
    int status = 0;
    if (c->tls_cert)
        status = gnutls_certificate_set_x509_key_mem(trial, &cert, &key, GNUTLS_X509_FMT_PEM);
    if (status < 0)
        return CD_FAIL(err, CD_INVALID, "tls-cert %s and tls-key %s cannot be used: %s",
                       c->tls_cert, c->tls_key, gnutls_strerror(status));
    if (c->tls_ca && gnutls_certificate_set_x509_trust_mem(trial, &ca, GNUTLS_X509_FMT_PEM) <= 0)
        return CD_FAIL(err, CD_INVALID, "tls-ca %s holds no certificate in PEM", c->tls_ca);
    return true;
}

/* A short-lived certificate is due only in the last quarter of its life. */
static void find_expiry(tls_files *files)
{
    const gnutls_datum_t pem = datum_of(&files->cert);
    gnutls_x509_crt_t *chain;
    unsigned count;
    if (gnutls_x509_crt_list_import2(&chain, &count, &pem, GNUTLS_X509_FMT_PEM, 0) < 0)
        return;
    for (unsigned i = 0; i < count; i++) {
        const time_t expires = gnutls_x509_crt_get_expiration_time(chain[i]);
        const time_t quarter_s = (expires - gnutls_x509_crt_get_activation_time(chain[i])) / 4;
        if (i == 0 || expires < files->expires) {
            files->expires = expires;
            files->renew_from = expires - (quarter_s < RENEWAL_S ? quarter_s : RENEWAL_S);
        }
        gnutls_x509_crt_deinit(chain[i]);
    }
    gnutls_free(chain);
}

bool tls_needs_renewal(const tls_files *files)
{
    return files->expires != 0 && clock_unix_s() >= files->renew_from;
}

void tls_warn_of_expiry(const config *c, const tls_files *files)
{
    if (!tls_needs_renewal(files))
        return;
    char date[32];
    strftime(date, sizeof date, "%F %R UTC", gmtime_r(&files->expires, &(struct tm){0}));
    log_say(LOG_LEVEL_WARNING, "tls-cert %s %s on %s; renew it, and reload", c->tls_cert,
            clock_unix_s() < files->expires ? "expires" : "expired", date);
}

bool tls_load(const config *c, tls_files *files, cd_error *err)
{
    *files = (tls_files){0};
    if (!read_pem("tls-cert", c->tls_cert, &files->cert, err))
        return false;
    if (!read_pem("tls-key", c->tls_key, &files->key, err))
        return false;
    if (!read_pem("tls-ca", c->tls_ca, &files->ca, err))
        return false;
    gnutls_certificate_credentials_t trial;
    if (gnutls_certificate_allocate_credentials(&trial) < 0)
        return CD_FAIL_MEMORY(err);
    const bool ok = check(c, files, trial, err);
    gnutls_certificate_free_credentials(trial);
    if (ok && c->tls_cert)
        find_expiry(files);
    tls_warn_of_expiry(c, files);
    return ok;
}

void tls_free(tls_files *files)
{
    cd_buf_free(&files->cert);
    cd_buf_free(&files->key);
    cd_buf_free(&files->ca);
}

static bool same_text(const cd_buf *a, const cd_buf *b)
{
    return a->len == b->len && (a->len == 0 || memcmp(a->data, b->data, a->len) == 0);
}

bool tls_equal(const tls_files *a, const tls_files *b)
{
    return same_text(&a->cert, &b->cert) && same_text(&a->key, &b->key) &&
           same_text(&a->ca, &b->ca);
}

static gnutls_session_t session_of(struct MHD_Connection *connection)
{
    const union MHD_ConnectionInfo *info =
        MHD_get_connection_info(connection, MHD_CONNECTION_INFO_GNUTLS_SESSION);
    return info ? info->tls_session : NULL;
}

bool tls_is_used(struct MHD_Connection *connection)
{
    return session_of(connection) != NULL;
}

ssize_t tls_send(struct MHD_Connection *connection, const void *bytes, size_t len)
{
    const ssize_t count = gnutls_record_send(session_of(connection), bytes, len);
    if (count >= 0)
        return count;
    errno = count == GNUTLS_E_AGAIN || count == GNUTLS_E_INTERRUPTED ? EAGAIN : EPIPE;
    return -1;
}

const char *tls_client_fault(struct MHD_Connection *connection)
{
    unsigned faults;
    if (!tls_is_used(connection) ||
        gnutls_certificate_verify_peers2(session_of(connection), &faults) != 0)
        return "a certificate from an authority in tls-ca is needed";
    if (faults & GNUTLS_CERT_SIGNER_NOT_FOUND)
        return "the reader's certificate is from another authority than those in tls-ca";
    if (faults & GNUTLS_CERT_EXPIRED)
        return "the reader's certificate has expired";
    if (faults & GNUTLS_CERT_NOT_ACTIVATED)
        return "the reader's certificate is not valid yet";
    return faults ? "the reader's certificate is not valid" : NULL;
}
