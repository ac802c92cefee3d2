/* Reads a daemon's command line from its unit, or from the defaults of its init script. */
#include <glob.h>
#include <stdlib.h>
#include <unistd.h>

#include "plugin/setup/process.h"
#include "plugin/setup/service.h"

/* The first has priority. */
static const char *const unit_directories[] = {LOCAL_UNITS, "/run/systemd/system",
                                               "/usr/local/lib/systemd/system",
                                               "/usr/lib/systemd/system", "/lib/systemd/system"};

/* Takes a word off `rest`, without its quotes. False if a quote is left open. */
static bool take_word(slice *rest, cd_buf *word)
{
    char quote = 0;
    size_t i = 0;
    for (; i < rest->len && (quote || !is_blank(rest->at[i])); i++) {
        const char c = rest->at[i];
        if (quote ? c == quote : c == '"' || c == '\'') {
            quote = (char)(quote ? 0 : c);
            continue;
        }
        const bool is_escape = c == '\\' || slice_starts(slice_from(*rest, i), "%%");
        i += is_escape && i + 1 < rest->len;
        cd_buf_put(word, &rest->at[i], 1);
    }
    *rest = slice_trim(slice_from(*rest, i));
    return !quote;
}

static bool add_argument(service_command *command, slice word, cd_error *err)
{
    if (!text_list_add(&command->arguments, word.at, word.len))
        return CD_FAIL_MEMORY(err);
    return true;
}

static bool take_exec_start(service_command *command, slice value, cd_error *err)
{
    text_list_free(&command->arguments);
    cd_buf_clear(&command->exec_start);
    cd_buf_put(&command->exec_start, value.at, value.len);
    command->is_known = value.len > 0;
    command->has_variables = slice_has(value, "$");
    bool ok = true;
    for (bool is_program = true; ok && value.len > 0; is_program = false) {
        cd_buf word = {0};
        if (!take_word(&value, &word))
            ok = CD_FAIL(err, CD_INVALID, "%s:%ju: ExecStart has a quote that is not closed",
                         command->file.text, (uintmax_t)command->lines.first);
        else if (!is_program)
            ok = add_argument(command, buf_text(&word), err);
        cd_buf_free(&word);
    }
    return ok;
}

/* A comment may stand between continued lines. */
bool service_command_parse_unit(const char *path, slice text, service_command *command,
                                cd_error *err)
{
    cd_buf setting = {0};
    uint64_t first = 0;
    bool ok = true;
    for (uint64_t number = 1; ok && text.len > 0; number++) {
        slice line = slice_trim(slice_until(&text, '\n'));
        if (slice_starts(line, "#") || slice_starts(line, ";"))
            continue;
        if (setting.len == 0)
            first = number;
        const bool continues = line.len > 0 && line.at[line.len - 1] == '\\';
        line = slice_trim((slice){line.at, line.len - continues});
        cd_buf_put(&setting, line.at, line.len);
        cd_buf_puts(&setting, " ");
        if (continues && text.len > 0)
            continue;
        slice value = buf_text(&setting);
        if (slice_is(slice_trim(slice_until(&value, '=')), "ExecStart")) {
            snprintf(command->file.text, sizeof command->file.text, "%s", path);
            command->lines = (line_range){first, number};
            ok = take_exec_start(command, slice_trim(value), err);
        }
        cd_buf_clear(&setting);
    }
    cd_buf_free(&setting);
    return ok;
}

static bool read_unit_file(const char *path, service_command *command, cd_error *err)
{
    file_path real;
    if (realpath(path, real.text) && strcmp(real.text, "/dev/null") == 0) /* it is masked */
        return true;
    file_state file;
    bool ok = file_load(path, &file, err);
    if (ok)
        ok = service_command_parse_unit(path, buf_text(&file.text), command, err);
    cd_buf_free(&file.text);
    return ok;
}

/* The drop-in whose name comes next after `last`. Of two with one name, the first hides the other.
 */
static const char *next_drop_in(const glob_t *found, const char *last)
{
    const char *next = NULL;
    for (size_t i = 0; i < found->gl_pathc; i++) {
        const char *name = strrchr(found->gl_pathv[i], '/');
        const bool is_later = !last || strcmp(name, strrchr(last, '/')) > 0;
        if (is_later && (!next || strcmp(name, strrchr(next, '/')) < 0))
            next = found->gl_pathv[i];
    }
    return next;
}

static bool read_unit(const char *name, service_command *command, cd_error *err)
{
    glob_t drop_ins = {0};
    bool has_unit = false;
    bool ok = true;
    for (size_t i = 0; ok && i < COUNT_OF(unit_directories); i++) {
        file_path path;
        snprintf(path.text, sizeof path.text, "%s/%s.service", unit_directories[i], name);
        if (!has_unit && access(path.text, F_OK) == 0) {
            has_unit = true;
            ok = read_unit_file(path.text, command, err);
        }
        snprintf(path.text, sizeof path.text, "%s/%s.service.d/*.conf", unit_directories[i], name);
        glob(path.text, i > 0 ? GLOB_APPEND : 0, NULL, &drop_ins);
    }
    const char *path = next_drop_in(&drop_ins, NULL);
    for (; ok && has_unit && path; path = next_drop_in(&drop_ins, path))
        ok = read_unit_file(path, command, err);
    globfree(&drop_ins);
    return ok;
}

static bool read_init_defaults(const char *name, const char *init_arguments,
                               service_command *command, cd_error *err)
{
    if (access(path_beside("/etc/init.d/", slice_of(name)).text, X_OK) != 0)
        return true;
    command->is_known = true;
    command->file = path_beside("/etc/default/", slice_of(name));
    char script[256];
    snprintf(script, sizeof script, "[ ! -f \"$1\" ] || . \"$1\" >/dev/null; printf '%%s\\n' %s",
             init_arguments);
    const char *const words[] = {"env", "-i", "sh", "-c", script, "sh", command->file.text, NULL};
    cd_buf output = {0};
    bool ok = process_run(words, slice_of(""), &output) == 0;
    if (!ok)
        cd_error_set(err, CD_INVALID, "%.*s", SLICE_ARG(buf_text(&output)));
    for (slice rest = buf_text(&output); ok && rest.len > 0;) {
        ok = add_argument(command, slice_until(&rest, '\n'), err);
    }
    cd_buf_free(&output);
    return ok;
}

bool service_command_read(const char *name, const char *init_arguments, service_command *command,
                          cd_error *err)
{
    *command = (service_command){0};
    if (systemd_is_running())
        return read_unit(name, command, err);
    return read_init_defaults(name, init_arguments, command, err);
}

void service_command_free(service_command *command)
{
    text_list_free(&command->arguments);
    cd_buf_free(&command->exec_start);
}

const char *service_command_option(const service_command *command, char letter, size_t *position)
{
    const text_list *words = &command->arguments;
    while (*position < words->count) {
        const char *word = words->items[(*position)++];
        if (word[0] != '-' || word[1] != letter)
            continue;
        if (word[2])
            return word + 2;
        if (*position < words->count)
            return words->items[(*position)++];
    }
    return NULL;
}
