/* digestctl drain: starts or undoes a drain, and follows it to its end. */
#include <time.h>

#include "digest/util/clock.h"
#include "digest/util/table.h"
#include "peerd/ctl/ctl.h"
#include "peerd/ctl/link.h"

enum { POLL_MS = 50, REPORT_INTERVAL_S = 1 };

static bool order(const invocation *call, const char *command, const char *argument, cd_error *err)
{
    json_t *reply = link_query(call->socket_path, command, argument, err);
    json_decref(reply);
    return reply != NULL;
}

/* The siblings that have yet to confirm this node's purges. NULL on failure. */
static json_t *lagging_siblings(const invocation *call, bool *may_catch_up, cd_error *err)
{
    json_t *progress = link_query(call->socket_path, "purge-progress", "", err);
    json_t *names = progress ? json_array() : NULL;
    *may_catch_up = false;
    size_t i;
    const json_t *node;
    json_array_foreach (json_object_get(progress, "nodes"), i, node) {
        if (i == 0 || number_at(node, "confirmed") >= number_at(progress, "last"))
            continue;
        json_array_append(names, json_object_get(node, "name"));
        *may_catch_up |= !*text_at(node, "error");
    }
    json_decref(progress);
    return names;
}

static json_t *read_progress(const invocation *call, bool *is_over, cd_error *err)
{
    json_t *progress = link_query(call->socket_path, "drain-progress", "", err);
    bool may_catch_up = false;
    json_t *lagging = progress ? lagging_siblings(call, &may_catch_up, err) : NULL;
    if (!lagging) {
        json_decref(progress);
        return NULL;
    }
    json_object_set_new(progress, "purges_unconfirmed_by", lagging);
    const slice state = slice_of(text_at(progress, "state"));
    *is_over = slice_is(state, "timed-out") || slice_is(state, "off") ||
               (slice_is(state, "done") && !may_catch_up);
    return progress;
}

static void print_result(const json_t *progress)
{
    static const char *const rows[][3] = {
        {"held", "held", "were at a sibling already"},
        {"gone", "gone", "expired or were purged meanwhile"},
        {"full", "LEFT", "would have evicted more useful objects at the siblings"},
        {"failed", "LEFT", "could not be fetched by a sibling; its proxy's log says why"},
        {"nobody", "LEFT", "have no taker: no sibling that stays runs this proxy's module"},
        {"pending", "LEFT", "were not reached in time"},
        {"unfinished_fetches", "LEFT", "origin fetches from before the drain are still under way"},
    };
    text_table table = {.align = "ll"};
    if (json_is_true(json_object_get(progress, "listed")) || number_at(progress, "objects") > 0)
        table_row(&table, "handed over\t%.0f of %.0f objects, %s", number_at(progress, "stored"),
                  number_at(progress, "objects"),
                  label_bytes(number_at(progress, "stored_bytes")).text);
    else
        table_row(&table, "handed over\tnothing: that takes a running nginx module or VMOD");
    for (size_t i = 0; i < COUNT_OF(rows); i++)
        if (number_at(progress, rows[i][0]) > 0)
            table_row(&table, "%s\t%.0f %s", rows[i][1], number_at(progress, rows[i][0]),
                      rows[i][2]);
    size_t i;
    const json_t *name;
    json_array_foreach (json_object_get(progress, "purges_unconfirmed_by"), i, name)
        table_row(&table, "LEFT\tpurges that %s has not confirmed", json_string_value(name));
    table_print(&table, stdout);
}

/* peerd stops the handover at the timeout by itself. The extra second is for it to say so. */
static json_t *await_end(const invocation *call, cd_error *err)
{
    const double deadline_s = clock_now_s() + call->timeout_s + 1;
    double report_at_s = clock_now_s() + REPORT_INTERVAL_S;
    for (;;) {
        bool is_over;
        json_t *progress = read_progress(call, &is_over, err);
        if (!progress || is_over || clock_now_s() >= deadline_s)
            return progress;
        if (!call->json && clock_now_s() >= report_at_s) {
            printf("%s: %.0f of %.0f objects to go\n", text_at(progress, "state"),
                   number_at(progress, "pending"), number_at(progress, "objects"));
            fflush(stdout);
            report_at_s = clock_now_s() + REPORT_INTERVAL_S;
        }
        json_decref(progress);
        nanosleep(&(struct timespec){.tv_nsec = POLL_MS * NS_PER_MS}, NULL);
    }
}

static bool check_result(const json_t *progress, cd_error *err)
{
    const slice state = slice_of(text_at(progress, "state"));
    if (slice_is(state, "off"))
        return CD_FAIL(err, CD_IO, "the drain was undone, or peerd restarted");
    if (!slice_is(state, "done"))
        return CD_FAIL(err, CD_IO,
                       "the drain timed out; run it again, with a longer --timeout, or --undo it");
    if (number_at(progress, "failed") > 0)
        return CD_FAIL(err, CD_IO, "some objects could not be handed over; run it again");
    if (json_array_size(json_object_get(progress, "purges_unconfirmed_by")) > 0)
        return CD_FAIL(err, CD_IO,
                       "a sibling lacks this node's purges, and can catch up only while it runs");
    return true;
}

bool ctl_drain(const invocation *call, cd_error *err)
{
    if (call->undo)
        return order(call, "undrain", "", err);
    char timeout_ms[32];
    snprintf(timeout_ms, sizeof timeout_ms, "%.0f", 1000 * call->timeout_s);
    json_t *progress = order(call, "drain", timeout_ms, err) ? await_end(call, err) : NULL;
    if (!progress)
        return false;
    if (call->json)
        json_print(progress, stdout);
    else if (strcmp(text_at(progress, "state"), "off") != 0)
        print_result(progress);
    const bool ok = check_result(progress, err);
    json_decref(progress);
    return ok;
}
