/* digestctl inspect. */
#include <inttypes.h>

#include "cabdigest/replica.h"
#include "digest/util/input.h"
#include "digest/util/table.h"
#include "peerd/ctl/ctl.h"
#include "plugin/plugins.h"

enum { PIECE_BYTES = 1 << 16 };

/* A digest in cabdigest's format, or else in a proxy's own. */
typedef struct inspection {
    cd_replica *replica;
    const foreign_format *format;
    void *foreign;

    cd_hasher *hasher;
    json_t *results; /* with --json */
} inspection;

/* Appends to `bytes` until it has `len` of them or the file ends. */
static bool read_up_to(input *file, cd_buf *bytes, size_t len, cd_error *err)
{
    uint8_t piece[PIECE_BYTES];
    for (size_t got = 1; got > 0 && bytes->len < len && !bytes->failed;) {
        if (!input_read(file, piece, sizeof piece, &got, err))
            return false;
        cd_buf_put(bytes, piece, got);
    }
    if (bytes->failed)
        return CD_FAIL_MEMORY(err);
    return true;
}

static bool load_foreign(inspection *in, input *file, cd_buf *bytes, cd_error *err)
{
    if (!read_up_to(file, bytes, CD_DEFAULT_MAX_DIGEST_BYTES + 1, err))
        return false;
    if (bytes->len > CD_DEFAULT_MAX_DIGEST_BYTES)
        return CD_FAIL(err, CD_TOO_LARGE, "the digest is too large: the limit is %d bytes",
                       CD_DEFAULT_MAX_DIGEST_BYTES);
    in->foreign = in->format->decode((cd_span){bytes->data, bytes->len}, err);
    return in->foreign != NULL;
}

static bool load_ours(inspection *in, input *file, cd_buf *bytes, cd_error *err)
{
    in->replica = cd_replica_new(CD_DEFAULT_MAX_DIGEST_BYTES);
    if (!in->replica)
        return CD_FAIL_MEMORY(err);
    while (bytes->len > 0) {
        if (!cd_replica_feed(in->replica, bytes->data, bytes->len, err))
            return false;
        cd_buf_clear(bytes);
        if (!read_up_to(file, bytes, 1, err))
            return false;
    }
    if (!cd_replica_end_stream(in->replica, err))
        return false;
    if (!cd_replica_describe(in->replica).has_copy)
        return CD_FAIL(err, CD_TRUNCATED, "the file is empty");
    return true;
}

static bool detect_and_load(inspection *in, input *file, cd_buf *bytes, cd_error *err)
{
    if (!read_up_to(file, bytes, PIECE_BYTES, err))
        return false;
    for (size_t i = 0; bytes->len >= 4 && plugin_at(i); i++) {
        in->format = plugin_at(i)->foreign;
        if (in->format && in->format->recognise((cd_span){bytes->data, bytes->len}))
            return load_foreign(in, file, bytes, err);
    }
    in->format = NULL;
    return load_ours(in, file, bytes, err);
}

static bool load(inspection *in, const char *path, cd_error *err)
{
    cd_buf bytes = {0};
    input *file = input_open(path, err);
    bool ok = false;
    if (file)
        ok = detect_and_load(in, file, &bytes, err);
    input_close(file);
    cd_buf_free(&bytes);
    if (!ok)
        cd_error_prefix(err, "%s", path);
    return ok;
}

static json_t *describe(const inspection *in)
{
    if (in->format) {
        uint64_t objects;
        const cd_tuning shape = in->format->shape(in->foreign, &objects);
        return json_pack("{ss ss sI sI sI}", "format", in->format->name, "structure",
                         in->format->title, "objects", (json_int_t)objects, "size_bits",
                         (json_int_t)shape.size_bits, "hashes", (json_int_t)shape.hashes);
    }
    const cd_replica_status r = cd_replica_describe(in->replica);
    char epoch[17];
    snprintf(epoch, sizeof epoch, "%016" PRIx64, r.stamp.epoch);
    return json_pack("{ss ss ss ss sI sI sI sI sI}", "format", "cabdigest", "structure",
                     r.structure, "strategy", r.strategy, "epoch", epoch, "digest_version",
                     (json_int_t)r.stamp.version, "objects", (json_int_t)r.objects, "size_bits",
                     (json_int_t)r.size_bits, "hashes", (json_int_t)r.hashes, "patches",
                     (json_int_t)r.patches);
}

static void print_description(json_t *description)
{
    text_table table = {.align = "ll"};
    const char *key;
    const json_t *value;
    json_object_foreach (description, key, value) {
        if (json_is_string(value))
            table_row(&table, "%s\t%s", key, json_string_value(value));
        else if (json_integer_value(value) > 0 || strcmp(key, "hashes") != 0)
            table_row(&table, "%s\t%s", key, label_count((uint64_t)json_integer_value(value)).text);
    }
    table_print(&table, stdout);
}

static bool test_url(void *context, slice url, bool more, cd_error *err)
{
    (void)err;
    const inspection *in = context;
    const cd_key key = cd_key_of_url(in->hasher, url.at, url.len);
    const bool present =
        in->format ? in->format->test(in->foreign, &key) : cd_replica_test(in->replica, &key);
    if (in->results)
        json_array_append_new(in->results,
                              json_pack("{so sb}", "url", json_text(url), "present", present));
    else
        printf("%.*s\t%d\n", (int)url.len, url.at, present);
    if (!more)
        fflush(stdout);
    return true;
}

bool ctl_inspect(const invocation *call, cd_error *err)
{
    inspection in = {0};
    bool ok = load(&in, call->operands[0], err);
    if (ok && call->test) {
        in.results = call->json ? json_array() : NULL;
        in.hasher = cd_hasher_new(err);
        ok = in.hasher != NULL;
        if (ok)
            ok = ctl_each_url(call->operands + 1, call->operand_count - 1, test_url, &in, err);
    } else if (ok) {
        in.results = describe(&in);
    }
    if (ok && call->json)
        json_print(in.results, stdout);
    else if (ok && !call->test)
        print_description(in.results);

    json_decref(in.results);
    cd_hasher_free(in.hasher);
    cd_replica_free(in.replica);
    if (in.foreign)
        in.format->destroy(in.foreign);
    return ok;
}
