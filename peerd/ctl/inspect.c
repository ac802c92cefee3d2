/* digestctl inspect. */
#include <inttypes.h>

#include "digest/replica.h"
#include "digest/util/input.h"
#include "digest/util/table.h"
#include "peerd/ctl/ctl.h"

typedef struct inspection {
    cd_replica *replica;
    cd_hasher *hasher;
    json_t *results; /* with --json */
} inspection;

static bool load(cd_replica *replica, const char *path, cd_error *err)
{
    uint8_t bytes[1 << 16];
    input *file = input_open(path, err);
    bool ok = file != NULL;
    for (size_t got = 1; ok && got > 0;)
        ok = input_read(file, bytes, sizeof bytes, &got, err) &&
             cd_replica_feed(replica, bytes, got, err);
    input_close(file);
    ok = ok && cd_replica_end_stream(replica, err) &&
         (cd_replica_describe(replica).has_copy || CD_FAIL(err, CD_TRUNCATED, "the file is empty"));
    if (!ok)
        cd_error_prefix(err, "%s", path);
    return ok;
}

static void describe(const cd_replica *replica, bool as_json)
{
    const cd_replica_status r = cd_replica_describe(replica);
    char epoch[17];
    snprintf(epoch, sizeof epoch, "%016" PRIx64, r.stamp.epoch);
    if (as_json) {
        json_t *object =
            json_pack("{ss ss ss sI sI sI sI sI}", "format", "cabdigest", "strategy", r.strategy,
                      "epoch", epoch, "digest_version", (json_int_t)r.stamp.version, "objects",
                      (json_int_t)r.objects, "size_bits", (json_int_t)r.size_bits, "hashes",
                      (json_int_t)r.hashes, "patches", (json_int_t)r.patches);
        json_print(object, stdout);
        json_decref(object);
        return;
    }
    text_table table = {.align = "ll"};
    table_row(&table, "format\tcabdigest, %s (%s)", r.structure, r.strategy);
    table_row(&table, "version\t%s-%" PRIu64, epoch, r.stamp.version);
    table_row(&table, "objects\t%s", label_count(r.objects).text);
    table_row(&table, "size\t%s bits", label_count(r.size_bits).text);
    if (r.hashes > 0)
        table_row(&table, "hashes\t%" PRIu32, r.hashes);
    if (r.patches > 0)
        table_row(&table, "patches\t%s, applied", label_count(r.patches).text);
    table_print(&table, stdout);
}

static bool test_url(void *context, slice url, bool more, cd_error *err)
{
    (void)err;
    const inspection *in = context;
    const cd_key key = cd_key_of_url(in->hasher, url.at, url.len);
    const bool present = cd_replica_test(in->replica, &key);
    if (in->results)
        json_array_append_new(in->results,
                              json_pack("{so sb}", "url", json_text(url), "present", present));
    else
        printf("%.*s\t%d\n", (int)url.len, url.at, present);
    if (!more)
        fflush(stdout);
    return true;
}

static bool test_urls(cd_replica *replica, const invocation *call, cd_error *err)
{
    inspection in = {replica, cd_hasher_new(err), call->json ? json_array() : NULL};
    const bool ok =
        in.hasher && ctl_each_url(call->operands + 1, call->operand_count - 1, test_url, &in, err);
    if (ok && in.results)
        json_print(in.results, stdout);
    json_decref(in.results);
    cd_hasher_free(in.hasher);
    return ok;
}

bool ctl_inspect(const invocation *call, cd_error *err)
{
    cd_replica *replica = cd_replica_new(CD_DEFAULT_MAX_DIGEST_BYTES);
    bool ok = replica ? load(replica, call->operands[0], err) : CD_FAIL_MEMORY(err);
    if (ok && call->operand_count > 1)
        ok = test_urls(replica, call, err);
    else if (ok)
        describe(replica, call->json);
    cd_replica_free(replica);
    return ok;
}
