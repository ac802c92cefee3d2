#include "peerd/ctl/setup/record.h"

#include <sys/stat.h>

#include "digest/util/options.h"
#include "plugin/setup/marks.h"

#define RECORD_DIR "/var/lib/cabdigest"
#define RECORD RECORD_DIR "/setup.json"

enum { RECORD_VERSION = 1 };

static const char *const kind_names[] = {
    [FILE_EDITED] = "edited", [FILE_GENERATED] = "generated", [FILE_SECRET] = "secret"};

static bool fail_damaged(cd_error *err)
{
    return CD_FAIL(err, CD_CORRUPT,
                   RECORD " is damaged, or from a later release; setup's lines are marked, so "
                          "they can be taken out by hand");
}

static bool unpack_facts(json_t *json, record_facts *facts)
{
    json_t *proxy_config = NULL;
    int version = 0;
    int was_enabled = 0;
    int was_running = 0;
    *facts = (record_facts){0};
    const int result =
        json_unpack(json, "{si ss so ss sb sb}", "version", &version, "proxy", &facts->proxy,
                    "proxy_config", &proxy_config, "config", &facts->config, "was_enabled",
                    &was_enabled, "was_running", &was_running);
    facts->proxy_config = json_string_value(proxy_config);
    facts->was_enabled = was_enabled;
    facts->was_running = was_running;
    return result == 0 && version == RECORD_VERSION;
}

bool record_load(setup_record *record, cd_error *err)
{
    record->json = NULL;
    record->file.count = 0;
    file_change *file = changes_open(&record->file, RECORD, FILE_GENERATED, err);
    if (!file)
        return false;
    file->owns_directory = true;
    file->after.mode = 0600;
    if (!file->before.exists)
        return true;
    record->json = json_loadb(buf_text(&file->before.text).at, file->before.text.len, 0, NULL);
    if (!unpack_facts(record->json, &(record_facts){0}))
        return fail_damaged(err);
    return true;
}

void record_free(setup_record *record)
{
    json_decref(record->json);
    changes_free(&record->file);
}

record_facts record_get_facts(const setup_record *record)
{
    record_facts facts;
    unpack_facts(record->json, &facts);
    return facts;
}

static json_t *pack_state(const file_state *state, bool with_text)
{
    if (!state->exists)
        return json_null();
    cd_buf hex = {0};
    for (size_t i = 0; with_text && i < state->text.len; i++)
        cd_buf_printf(&hex, "%02x", state->text.data[i]);
    json_t *packed = NULL;
    if (!hex.failed)
        packed = json_pack("{sI sI sI sI sI ss%}", "mode", (json_int_t)state->mode, "owner",
                           (json_int_t)state->owner, "group", (json_int_t)state->group, "seconds",
                           (json_int_t)state->modified.tv_sec, "nanoseconds",
                           (json_int_t)state->modified.tv_nsec, "hex", buf_text(&hex).at, hex.len);
    cd_buf_free(&hex);
    return packed;
}

static bool unpack_state(json_t *packed, file_state *state)
{
    *state = (file_state){.exists = !json_is_null(packed)};
    if (!state->exists)
        return true;
    json_int_t numbers[5];
    slice hex;
    if (json_unpack(packed, "{sI sI sI sI sI ss%}", "mode", &numbers[0], "owner", &numbers[1],
                    "group", &numbers[2], "seconds", &numbers[3], "nanoseconds", &numbers[4], "hex",
                    &hex.at, &hex.len) != 0)
        return false;
    state->mode = (mode_t)numbers[0];
    state->owner = (uid_t)numbers[1];
    state->group = (gid_t)numbers[2];
    state->modified = (struct timespec){(time_t)numbers[3], (long)numbers[4]};
    for (; hex.len >= 2; hex = slice_from(hex, 2)) {
        uint64_t byte;
        if (!slice_to_uint((slice){hex.at, 2}, 16, &byte))
            return false;
        cd_buf_put_uint(&state->text, byte, 1);
    }
    return hex.len == 0;
}

static bool note_files(json_t *files, const change_list *changes, bool of_proxy, cd_error *err)
{
    for (size_t i = 0; i < changes->count; i++) {
        const file_change *change = &changes->items[i];
        const char *path = change->path.text;
        /* `digestctl follow` may change a generated file that is now as it should be. */
        const bool may_change = change_is_needed(change) || change->kind == FILE_GENERATED;
        if (!may_change || json_object_get(files, path))
            continue;
        json_t *entry = json_pack("{ss sb sb sb so}", "kind", kind_names[change->kind], "of_proxy",
                                  of_proxy, "needs_restart", change->needs_restart,
                                  "owns_directory", change->owns_directory, "before",
                                  pack_state(&change->before, change->kind != FILE_SECRET));
        if (json_object_set_new(files, path, entry) != 0)
            return CD_FAIL(err, CD_INVALID, "cannot record %s; its name must be UTF-8", path);
    }
    return true;
}

static int append_text(const char *text, size_t len, void *buf)
{
    cd_buf_put(buf, text, len);
    return 0;
}

bool record_save(setup_record *record, const record_facts *facts, const change_list *of_peerd,
                 const change_list *of_proxy, cd_error *err)
{
    if (!record->json)
        record->json =
            json_pack("{si ss ss? ss sb sb s{}}", "version", RECORD_VERSION, "proxy", facts->proxy,
                      "proxy_config", facts->proxy_config, "config", facts->config, "was_enabled",
                      facts->was_enabled, "was_running", facts->was_running, "files");
    json_t *files = json_object_get(record->json, "files");
    if (!files)
        return CD_FAIL(err, CD_INVALID, "cannot record the files; their names must be UTF-8");
    if (!note_files(files, of_peerd, false, err))
        return false;
    if (!note_files(files, of_proxy, true, err))
        return false;
    file_state *after = &record->file.items[0].after;
    cd_buf_clear(&after->text);
    json_dump_callback(record->json, append_text, &after->text, JSON_INDENT(2));
    cd_buf_puts(&after->text, "\n");
    if (after->text.failed)
        return CD_FAIL_MEMORY(err);
    mkdir(RECORD_DIR, 0755);
    return file_replace(RECORD, after, err);
}

void record_revert(const setup_record *record)
{
    changes_revert(&record->file);
}

bool record_remove(setup_record *record, cd_error *err)
{
    record->file.items[0].after.exists = false;
    return changes_apply(&record->file, err);
}

/* What the operator has changed since stays. With no such change, the result is the original. */
static bool plan_unmarked(file_change *change, const file_state *original, cd_error *err)
{
    file_state *after = &change->after;
    cd_buf_clear(&after->text);
    cd_error cause;
    if (!marks_remove(buf_text(&change->before.text), &after->text, &cause))
        return CD_FAIL(err, cause.code, "%s:%s", change->path.text, cause.text);
    after->exists = change->before.exists && (original->exists || after->text.len > 0);
    if (texts_equal(buf_text(&after->text), buf_text(&original->text)))
        after->modified = original->modified;
    return true;
}

/* A secret keeps its text, which may have been rotated. */
static void plan_original(file_change *change, const file_state *original)
{
    const file_state *source = change->kind == FILE_SECRET ? &change->before : original;
    cd_buf_free(&change->after.text);
    change->after = *original;
    change->after.exists = original->exists && change->before.exists;
    change->after.text = (cd_buf){.failed = source->text.failed};
    cd_buf_put(&change->after.text, buf_text(&source->text).at, source->text.len);
}

static bool plan_file(const char *path, json_t *entry, change_list *changes, cd_error *err)
{
    const char *kind_name;
    int needs_restart;
    int owns_directory;
    json_t *before;
    if (json_unpack(entry, "{ss sb sb so}", "kind", &kind_name, "needs_restart", &needs_restart,
                    "owns_directory", &owns_directory, "before", &before) != 0)
        return fail_damaged(err);
    size_t kind = 0;
    while (kind < COUNT_OF(kind_names) && strcmp(kind_names[kind], kind_name) != 0)
        kind++;
    if (kind == COUNT_OF(kind_names))
        return fail_damaged(err);
    file_change *change = changes_open(changes, path, (file_kind)kind, err);
    if (!change)
        return false;
    change->needs_restart = needs_restart;
    change->owns_directory = owns_directory;

    file_state original;
    bool ok = unpack_state(before, &original);
    if (!ok)
        fail_damaged(err);
    else if (kind == FILE_EDITED)
        ok = plan_unmarked(change, &original, err);
    else
        plan_original(change, &original);
    cd_buf_free(&original.text);
    return ok;
}

bool record_plan_undo(const setup_record *record, change_list *of_peerd, change_list *of_proxy,
                      cd_error *err)
{
    const char *path;
    json_t *entry;
    json_object_foreach (json_object_get(record->json, "files"), path, entry) {
        const bool is_of_proxy = json_is_true(json_object_get(entry, "of_proxy"));
        if (!plan_file(path, entry, is_of_proxy ? of_proxy : of_peerd, err))
            return false;
    }
    return true;
}
