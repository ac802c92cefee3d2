/*
 * What Squid and peerd-squid-helper say to each other.
 *
 *     ID URL STORE-ID RESULT RANGE VARIANT... CLIENT PROOF -
 *     ID OK peerd_=NAME... [peerd_keep_=1] [peerd_proof_=CREDENTIAL]
 *                               the siblings to ask, whether to store their copy, and what to show
 *     ID ERR                    go to the origin
 *
 *     ID URL STORE-ID RESULT RANGE VARIANT... CLIENT PROOF admit
 *     ID OK peerd_admitted_=1   the request is a sibling's, or peerd's
 *     ID ERR                    it is not
 *
 * A field that is absent is "-". Earlier configurations stop after the URL or the variant.
 */
#ifndef PLUGIN_SQUID_HELPER_PROTOCOL_H
#define PLUGIN_SQUID_HELPER_PROTOCOL_H

#include "plugin/squid/log/variant.h"
#include "plugin/squid/site/conf_reader.h"

#define HELPER_FORMAT \
    "%#>ru %#{store-id}note %Ss %#{Range}>h " SQUID_VARIANT_FORMAT " %>a %#.200{Peerd-Proof}>h"

enum {
    HELPER_CONCURRENCY = 4000, /* how many queries Squid may have open at once */
    HELPER_DEADLINE_MS = 100,  /* for peerd's replies */
    HELPER_MAX_PROOF_LEN = 200,
};

#endif
