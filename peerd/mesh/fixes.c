#include "peerd/mesh/fixes.h"

#include <openssl/x509_vfy.h>

#include "digest/util/options.h"

enum { HTTP_UNAUTHORIZED = 401, HTTP_TOO_MANY_REQUESTS = 429 };

static const char *fix_for_certificate(CURL *request, const char *message)
{
    if (strstr(message, "subject name"))
        return "use a host name in its URL that its certificate lists, or reissue the certificate "
               "with this one as a subjectAltName";
    long verdict = X509_V_OK;
    curl_easy_getinfo(request, CURLINFO_SSL_VERIFYRESULT, &verdict);
    switch (verdict) {
    case X509_V_ERR_CERT_HAS_EXPIRED:
        return "renew that sibling's certificate, or its authority's, and reload its peerd";
    case X509_V_ERR_CERT_NOT_YET_VALID:
        return "its certificate is dated in the future: correct this host's clock, or the issuer's";
    case X509_V_ERR_INVALID_PURPOSE:
        return "reissue its certificate for both serverAuth and clientAuth";
    default:
        return "put the authority that signed its certificate in this node's tls-ca, and any "
               "intermediate certificate in its tls-cert";
    }
}

const char *fix_for_connection(CURL *request, CURLcode result, const char *message)
{
    const char *url = NULL;
    curl_easy_getinfo(request, CURLINFO_EFFECTIVE_URL, &url);
    const bool plain = url && slice_starts(slice_of(url), "http:");
    long status = 0;
    curl_easy_getinfo(request, CURLINFO_RESPONSE_CODE, &status);
    switch (result) {
    case CURLE_COULDNT_RESOLVE_HOST:
        return "correct the host name in its URL, or this host's DNS";
    case CURLE_PEER_FAILED_VERIFICATION:
        return fix_for_certificate(request, message);
    case CURLE_SSL_CONNECT_ERROR:
        return "if that port serves no TLS, write http:// in its URL or give that node tls-cert";
    case CURLE_SSL_CERTPROBLEM:
        return "make this node's tls-cert and tls-key a matching pair that peerd's user can read";
    case CURLE_SSL_CACERT_BADFILE:
        return "make this node's tls-ca a PEM file that peerd's user can read";
    case CURLE_GOT_NOTHING:
    case CURLE_RECV_ERROR:
    case CURLE_UNSUPPORTED_PROTOCOL:
        return plain && status == 0 ? "if that port serves TLS, write https:// in its URL" : NULL;
    default:
        return NULL;
    }
}

/* The reasons are those of http/access.c and http/tls.c. */
const char *fix_for_refusal(long status, slice reason)
{
    static const struct {
        const char *words;
        const char *fix;
    } fixes[] = {
        {"allow-list", "add this node's address to `allow` on that sibling, and reload it"},
        {"needs https", "write https:// and its `listen` port in its URL, not its plain-listen"},
        {"has expired", "renew this node's certificate, and reload peerd"},
        {"not valid yet", "correct that sibling's clock, or that of this certificate's issuer"},
        {"another authority", "add the authority of this node's certificate to its tls-ca"},
        {"certificate", "give this node tls-cert and tls-key, from an authority in its tls-ca"},
        {"through a proxy", "use a secret-file, or list that proxy in the sibling's allow-proxied"},
        {"max-connections", "raise max-connections on that sibling"},
    };
    if (status == HTTP_UNAUTHORIZED)
        return FIX_SECRET;
    if (status == HTTP_TOO_MANY_REQUESTS)
        return "raise full-digests on that sibling";
    for (size_t i = 0; i < COUNT_OF(fixes); i++)
        if (slice_has(reason, fixes[i].words))
            return fixes[i].fix;
    return NULL;
}
