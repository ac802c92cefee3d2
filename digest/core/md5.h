/* OpenSSL's MD5, also in FIPS mode. It only names cached objects here, and protects nothing. */
#ifndef CABDIGEST_MD5_H
#define CABDIGEST_MD5_H

#include <openssl/evp.h>

#include "cabdigest/error.h"

typedef struct cd_md5 {
    EVP_MD *algorithm; /* fetched once: an implicit fetch costs more than the hash */
    EVP_MD_CTX *context;
    OSSL_LIB_CTX *library; /* NULL unless the system's configuration loads no provider of MD5 */
} cd_md5;

/* Close it after a failure too. */
bool cd_md5_open(cd_md5 *md5, cd_error *err);
void cd_md5_close(cd_md5 *md5);

#endif
