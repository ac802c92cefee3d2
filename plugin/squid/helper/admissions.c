#include "plugin/squid/helper/admissions.h"

#include "digest/util/clock.h"
#include "plugin/client/proof.h"
#include "plugin/squid/store/manager.h"

enum { POLL_MS = 1000, MAX_UNSENT_BYTES = 4096, MAX_DIRECTORY_BYTES = 1 << 20 };

void admissions_init(helper_admissions *a, const char *socket_path, bool checks_proofs,
                     admission_answerer *answer)
{
    a->peerd = connection_init(socket_path, MAX_UNSENT_BYTES, MAX_DIRECTORY_BYTES);
    a->answer = answer;
    a->checks_proofs = checks_proofs;
    connection_greet(&a->peerd, PEERD_SQUID, checks_proofs ? PEERD_PROOFS : 0);
}

const char *admissions_credential(const helper_admissions *a)
{
    return a->directory ? directory_squid_credential(a->directory) : "";
}

/* Any local user can send from the address of peerd's evictions. */
static bool is_admitted(const helper_admissions *a, const applicant *asking)
{
    const slice proof = slice_of(asking->proof);
    ip_address control;
    ip_parse(slice_of(SQUID_CONTROL_ADDRESS), &control);
    if (ip_equal(&asking->from, &control))
        return !directory_has_secret(a->directory) ||
               proof_lists_meet(slice_of(admissions_credential(a)), proof);
    const admission_request request = {asking->from, proof, &asking->key, 1};
    return directory_admit(a->directory, &request) != ADMIT_NONE;
}

static void answer_held(helper_admissions *a, size_t count)
{
    for (size_t i = 0; i < count; i++)
        a->answer(a->held[i].squid_id, is_admitted(a, &a->held[i]));
    a->held_count -= count;
    memmove(a->held, a->held + count, a->held_count * sizeof *a->held);
    a->polled_for = 0;
}

static void disconnect(helper_admissions *a)
{
    connection_reset(&a->peerd);
    a->reply_due_ms = 0;
    answer_held(a, a->held_count);
}

void admissions_free(helper_admissions *a)
{
    disconnect(a);
    directory_free(a->directory);
}

void admissions_ask(helper_admissions *a, const applicant *asking)
{
    const bool is_admitted_now = is_admitted(a, asking);
    if (is_admitted_now || !a->checks_proofs || a->held_count == MAX_APPLICANTS)
        a->answer(asking->squid_id, is_admitted_now);
    else
        a->held[a->held_count++] = *asking;
}

/* An untrusted session's directory looks as if peerd had no secret. */
static void take_directory(helper_admissions *a, const peerd_reply *reply)
{
    if (a->peerd.greeted != GREETING_RETURNED) {
        log_limited(&a->warnings, LOG_LEVEL_WARNING,
                    "peerd-squid-helper: peerd is too old, or does not trust Squid's user; "
                    "siblings are refused until it is upgraded, or socket-owner names that user");
        return;
    }
    sibling_directory *directory = reply->kind == REPLY_OK ? directory_parse(reply->text) : NULL;
    if (!directory)
        return;
    directory_free(a->directory);
    a->directory = directory;
}

void admissions_receive(helper_admissions *a)
{
    const io_result result = connection_receive(&a->peerd);
    if (result == IO_CLOSED || result == IO_FAILED)
        disconnect(a);
    for (peerd_reply reply; connection_next_reply(&a->peerd, &reply);) {
        if (reply.kind == REPLY_NOTICE)
            continue;
        take_directory(a, &reply);
        a->reply_due_ms = 0;
        answer_held(a, a->polled_for);
    }
}

static void poll_directory(helper_admissions *a, uint64_t now_ms)
{
    a->next_poll_ms = now_ms + POLL_MS;
    bool ok = connection_open(&a->peerd);
    if (ok && a->checks_proofs) {
        ok = connection_queue(&a->peerd, "siblings", slice_of(""));
        a->reply_due_ms = now_ms + HELPER_DEADLINE_MS;
        a->polled_for = a->held_count;
    }
    if (!ok || connection_send(&a->peerd) != IO_DONE)
        disconnect(a);
}

int admissions_tick(helper_admissions *a)
{
    const uint64_t now_ms = clock_now_ms();
    if (a->reply_due_ms == 0 && (a->held_count > 0 || now_ms >= a->next_poll_ms))
        poll_directory(a, now_ms);
    if (a->reply_due_ms > now_ms)
        return (int)(a->reply_due_ms - now_ms);
    answer_held(a, a->held_count); /* while a reply is overdue, nothing waits for it */
    return a->next_poll_ms > now_ms ? (int)(a->next_poll_ms - now_ms) : POLL_MS;
}
