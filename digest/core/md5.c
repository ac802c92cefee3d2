#include "digest/core/md5.h"

#include <openssl/err.h>

/* "-fips" lifts a system-wide "fips=yes" for this one fetch. */
static EVP_MD *fetch(OSSL_LIB_CTX *library)
{
    ERR_set_mark(); /* a failure must not show up as the cause of the caller's next TLS error */
    EVP_MD *algorithm = EVP_MD_fetch(library, "MD5", "-fips");
    ERR_pop_to_mark();
    return algorithm;
}

bool cd_md5_open(cd_md5 *md5, cd_error *err)
{
    *md5 = (cd_md5){.algorithm = fetch(NULL), .context = EVP_MD_CTX_new()};
    if (!md5->context)
        return CD_FAIL_MEMORY(err);
    if (md5->algorithm)
        return true;

    /* A library context of our own has the default provider, and affects no other algorithm. */
    md5->library = OSSL_LIB_CTX_new();
    if (!md5->library)
        return CD_FAIL_MEMORY(err);
    md5->algorithm = fetch(md5->library);
    if (!md5->algorithm)
        return CD_FAIL(err, CD_UNSUPPORTED,
                       "this OpenSSL was built without MD5, which cache keys are made of");
    return true;
}

void cd_md5_close(cd_md5 *md5)
{
    EVP_MD_CTX_free(md5->context);
    EVP_MD_free(md5->algorithm);
    OSSL_LIB_CTX_free(md5->library);
    *md5 = (cd_md5){0};
}
