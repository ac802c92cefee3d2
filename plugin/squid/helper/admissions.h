/*
 * Who may read this Squid's objects. It follows peerd's directory on a connection of its own, and
 * checks each request here. Before it refuses one it reads the directory again, within a deadline.
 */
#ifndef PLUGIN_SQUID_HELPER_ADMISSIONS_H
#define PLUGIN_SQUID_HELPER_ADMISSIONS_H

#include "digest/util/log.h"
#include "plugin/client/connection.h"
#include "plugin/client/directory.h"
#include "plugin/squid/helper/protocol.h"

enum { MAX_APPLICANTS = 256 };

typedef struct applicant {
    uint64_t squid_id;
    ip_address from;
    cd_key key; /* of the URL, whatever its Store-ID */
    char proof[HELPER_MAX_PROOF_LEN + 1];
} applicant;

typedef void admission_answerer(uint64_t squid_id, bool is_admitted);

typedef struct helper_admissions {
    peerd_connection peerd;
    admission_answerer *answer;
    bool checks_proofs;           /* otherwise the connection only greets */
    sibling_directory *directory; /* the last, or NULL */
    uint64_t next_poll_ms;
    uint64_t reply_due_ms; /* 0 unless a poll is unanswered */
    log_limit warnings;

    applicant held[MAX_APPLICANTS];
    size_t held_count;
    size_t polled_for; /* the first so many came before the poll */
} helper_admissions;

void admissions_init(helper_admissions *a, const char *socket_path, bool checks_proofs,
                     admission_answerer *answer);
/* Refuses those that are held. */
void admissions_free(helper_admissions *a);

void admissions_ask(helper_admissions *a, const applicant *asking);
/* What this Squid shows its siblings. It may be empty. */
const char *admissions_credential(const helper_admissions *a);

/* Reads what peerd has sent. */
void admissions_receive(helper_admissions *a);
/* Polls if that is due, and refuses what is overdue. Returns the milliseconds until the next call.
 */
int admissions_tick(helper_admissions *a);

#endif
