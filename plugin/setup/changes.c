#include "plugin/setup/changes.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "digest/util/program.h"
#include "plugin/setup/process.h"

/* Lines are found by their line feeds, and ours are added as ASCII. */
static bool check_editable(const file_change *change, cd_error *err)
{
    const slice text = buf_text(&change->before.text);
    bool is_plain = !memchr(text.at, '\0', text.len);
    for (size_t i = 0; i + 1 < text.len; i++)
        is_plain &= text.at[i] != '\r' || text.at[i + 1] == '\n' || text.at[i + 1] == '\r';
    if (is_plain)
        return true;
    return CD_FAIL(err, CD_INVALID,
                   "%s is UTF-16 or compressed, or has lines that end in CR alone; save it as "
                   "plain text",
                   change->path.text);
}

file_change *changes_open(change_list *list, const char *path, file_kind kind, cd_error *err)
{
    file_path real;
    if (!realpath(path, real.text))
        snprintf(real.text, sizeof real.text, "%s", path);
    for (size_t i = 0; i < list->count; i++)
        if (strcmp(list->items[i].path.text, real.text) == 0)
            return &list->items[i];
    if (list->count == MAX_CHANGES) {
        cd_error_set(err, CD_TOO_LARGE, "over %d files would have to change", MAX_CHANGES);
        return NULL;
    }
    file_change *change = &list->items[list->count++];
    *change = (file_change){.path = real, .kind = kind};
    if (!file_load(real.text, &change->before, err))
        return NULL;
    if (kind == FILE_EDITED && !check_editable(change, err))
        return NULL;
    const file_state *before = &change->before;
    change->owns_directory = access(path_directory(real.text).text, F_OK) != 0;
    change->after = (file_state){.exists = true,
                                 .mode = before->exists ? before->mode : 0644,
                                 .owner = before->owner,
                                 .group = before->group};
    cd_buf_put(&change->after.text, buf_text(&before->text).at, before->text.len);
    return change;
}

file_change *changes_generate(change_list *list, const char *path, const cd_buf *text,
                              cd_error *err)
{
    file_change *change = changes_open(list, path, FILE_GENERATED, err);
    if (!change)
        return NULL;
    cd_buf_clear(&change->after.text);
    cd_buf_put(&change->after.text, buf_text(text).at, text->len);
    change->after.text.failed |= text->failed;
    return change;
}

void changes_free(change_list *list)
{
    for (size_t i = 0; i < list->count; i++) {
        cd_buf_free(&list->items[i].before.text);
        cd_buf_free(&list->items[i].after.text);
    }
    list->count = 0;
}

static bool has_same_access(const file_state *a, const file_state *b)
{
    return a->mode == b->mode && a->owner == b->owner && a->group == b->group;
}

static bool is_same(const file_state *a, const file_state *b)
{
    if (!a->exists || !b->exists)
        return a->exists == b->exists;
    return has_same_access(a, b) && texts_equal(buf_text(&a->text), buf_text(&b->text));
}

bool change_is_needed(const file_change *change)
{
    return !is_same(&change->before, &change->after);
}

bool changes_are_needed(const change_list *list)
{
    for (size_t i = 0; i < list->count; i++)
        if (change_is_needed(&list->items[i]))
            return true;
    return false;
}

bool changes_need_restart(const change_list *list)
{
    for (size_t i = 0; i < list->count; i++)
        if (list->items[i].needs_restart && change_is_needed(&list->items[i]))
            return true;
    return false;
}

static bool print_diff(const file_change *change, cd_error *err)
{
    const char *path = change->path.text;
    const char *old = change->before.exists ? path : "/dev/null";
    const char *new = change->after.exists ? path : "/dev/null";
    const char *const words[] = {"diff", "-au", "--label", old, "--label", new, old, "-", NULL};
    cd_buf output = {0};
    const int status = process_run(words, buf_text(&change->after.text), &output);
    const bool ok = status == 0 || status == 1;
    if (ok)
        fwrite(buf_text(&output).at, 1, output.len, stdout);
    else
        cd_error_set(err, CD_IO, "cannot run diff: %.*s", SLICE_ARG(buf_text(&output)));
    cd_buf_free(&output);
    return ok;
}

static void print_summary(const file_change *change)
{
    const file_state *after = &change->after;
    const char *verb = !after->exists ? "remove" : change->before.exists ? "change" : "create";
    printf("%s %s", verb, change->path.text);
    if (after->exists && change->kind == FILE_SECRET)
        printf(" (mode %o, group %u)", (unsigned)after->mode, (unsigned)after->group);
    putchar('\n');
}

bool changes_print_diffs(const change_list *list, cd_error *err)
{
    for (size_t i = 0; i < list->count; i++) {
        const file_change *change = &list->items[i];
        if (!change_is_needed(change))
            continue;
        print_summary(change);
        if (change->kind == FILE_SECRET)
            continue;
        if (!print_diff(change, err))
            return false;
    }
    return true;
}

void changes_print_summary(const change_list *list)
{
    for (size_t i = 0; i < list->count; i++)
        if (change_is_needed(&list->items[i]))
            print_summary(&list->items[i]);
}

static bool store(const file_change *change, const file_state *state, cd_error *err)
{
    const file_path directory = path_directory(change->path.text);
    if (state->text.failed)
        return CD_FAIL_MEMORY(err);
    if (state->exists && change->owns_directory)
        mkdir(directory.text, 0755);
    if (!file_store(change->path.text, state, err))
        return false;
    if (!state->exists && change->owns_directory)
        rmdir(directory.text);
    return true;
}

bool changes_apply(const change_list *list, cd_error *err)
{
    for (size_t i = 0; i < list->count; i++) {
        const file_change *change = &list->items[i];
        if (!change_is_needed(change))
            continue;
        if (!store(change, &change->after, err))
            return false;
    }
    return true;
}

/* A file that could not be written needs no putting back, and would refuse that too. */
static bool differs_from_before(const file_change *change)
{
    file_state now;
    const bool is_loaded = file_load(change->path.text, &now, NULL);
    const bool differs = !is_loaded || !is_same(&now, &change->before);
    cd_buf_free(&now.text);
    return differs;
}

bool changes_revert(const change_list *list)
{
    bool ok = true;
    for (size_t i = list->count; i-- > 0;) {
        const file_change *change = &list->items[i];
        if (!change_is_needed(change) || !differs_from_before(change))
            continue;
        cd_error err;
        if (!store(change, &change->before, &err)) {
            program_fail(&err);
            ok = false;
        }
    }
    return ok;
}
