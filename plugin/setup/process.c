#include "plugin/setup/process.h"

#include <ctype.h>
#include <dirent.h>
#include <errno.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

enum { SHOWN_LINES = 12 };

static bool find_in(slice directories, const char *name, file_path *path)
{
    while (directories.len > 0) {
        const slice directory = slice_until(&directories, ':');
        snprintf(path->text, sizeof path->text, "%.*s/%s", (int)directory.len, directory.at, name);
        if (slice_starts(directory, "/") && access(path->text, X_OK) == 0)
            return true;
    }
    return false;
}

bool process_find(const char *name, file_path *path)
{
    file_path unused;
    file_path *found = path ? path : &unused;
    if (name[0] == '/') {
        snprintf(found->text, sizeof found->text, "%s", name);
        return access(name, X_OK) == 0;
    }
    const char *variable = getenv("PATH");
    if (find_in(slice_of(variable ? variable : ""), name, found))
        return true;
    return find_in(slice_of("/usr/local/sbin:/usr/sbin:/sbin:/usr/bin:/bin"), name, found);
}

/* Returns an errno, or 0. The child does not inherit the signals that setup holds back. */
static int spawn(const char *const *words, int input_fd, int output_fd, pid_t *pid)
{
    file_path program;
    if (!process_find(words[0], &program))
        return ENOENT;
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, input_fd, STDIN_FILENO);
    posix_spawn_file_actions_adddup2(&actions, output_fd, STDOUT_FILENO);
    posix_spawn_file_actions_adddup2(&actions, output_fd, STDERR_FILENO);
    sigset_t none;
    sigemptyset(&none);
    posix_spawnattr_t attributes;
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigmask(&attributes, &none);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK);
    char *const *arguments; /* its type lacks a const, but posix_spawn does not change them */
    memcpy(&arguments, &words, sizeof arguments);
    const int error = posix_spawn(pid, program.text, &actions, &attributes, arguments, environ);
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&actions);
    return error;
}

static int run_with_files(const char *const *words, int input_fd, int output_fd, cd_buf *output)
{
    pid_t pid;
    const int error = spawn(words, input_fd, output_fd, &pid);
    if (error) {
        cd_buf_printf(output, "%s: %s\n", words[0], strerror(error));
        return -1;
    }
    int status;
    while (waitpid(pid, &status, 0) < 0)
        if (errno != EINTR)
            return -1;
    lseek(output_fd, 0, SEEK_SET);
    file_read_all(output_fd, output);
    return WIFEXITED(status) ? WEXITSTATUS(status) : -1;
}

/* The streams are files, since a daemon that an init script starts could hold a pipe open. */
int process_run(const char *const *words, slice input, cd_buf *output)
{
    const int input_fd = memfd_create("input", MFD_CLOEXEC);
    const int output_fd = memfd_create("output", MFD_CLOEXEC);
    int status = -1;
    bool is_ready = input_fd >= 0 && output_fd >= 0;
    if (is_ready)
        is_ready = file_write_all(input_fd, input);
    if (is_ready) {
        lseek(input_fd, 0, SEEK_SET);
        status = run_with_files(words, input_fd, output_fd, output);
    }
    if (input_fd >= 0)
        close(input_fd);
    if (output_fd >= 0)
        close(output_fd);
    return status;
}

/* Squid echoes each line that it parses, and its message follows the one at fault. */
static void show_end(slice output)
{
    size_t count = 0;
    for (slice rest = output; rest.len > 0; count++)
        slice_until(&rest, '\n');
    fflush(stdout);
    for (; count > 0; count--) {
        const slice line = slice_until(&output, '\n');
        if (count > SHOWN_LINES)
            continue;
        fputs("  ", stderr);
        for (size_t i = 0; i < line.len; i++)
            fputc(iscntrl((unsigned char)line.at[i]) ? ' ' : line.at[i], stderr);
        fputc('\n', stderr);
    }
}

bool process_check(const char *const *words, cd_error *err)
{
    cd_buf output = {0};
    const bool ok = process_run(words, slice_of(""), &output) == 0;
    if (!ok) {
        show_end(buf_text(&output));
        cd_buf command = {0};
        for (size_t i = 0; words[i]; i++) {
            cd_buf_puts(&command, i > 0 ? " " : "");
            put_shell_word(&command, words[i]);
        }
        cd_error_set(err, CD_INVALID, "`%.*s` failed", (int)command.len, buf_text(&command).at);
        cd_buf_free(&command);
    }
    cd_buf_free(&output);
    return ok;
}

/* /proc/PID/stat starts with "PID (NAME) STATE". */
static bool is_alive_as(uint64_t pid, const char *name)
{
    char path[64];
    snprintf(path, sizeof path, "/proc/%ju/stat", (uintmax_t)pid);
    file_state file;
    file_load(path, &file, NULL);
    slice rest = buf_text(&file.text);
    slice_until(&rest, '(');
    const bool matches = slice_starts(rest, name) && !slice_has(rest, ") Z ");
    cd_buf_free(&file.text);
    return matches;
}

pid_t process_of_pid_file(const char *path, const char *name)
{
    file_state file;
    file_load(path, &file, NULL);
    slice rest = buf_text(&file.text);
    uint64_t pid;
    const bool is_number = slice_to_uint(slice_trim(slice_until(&rest, '\n')), 10, &pid);
    cd_buf_free(&file.text);
    return is_number && is_alive_as(pid, name) ? (pid_t)pid : 0;
}

/* A container's processes are listed too, and their paths are not ours. True if it cannot tell. */
static bool shares_our_network(uint64_t pid)
{
    char path[64];
    snprintf(path, sizeof path, "/proc/%ju/ns/net", (uintmax_t)pid);
    struct stat theirs;
    struct stat ours;
    return stat(path, &theirs) != 0 || stat("/proc/self/ns/net", &ours) != 0 ||
           theirs.st_ino == ours.st_ino;
}

static bool add_option_of(uint64_t pid, char letter, text_list *values)
{
    char path[64];
    snprintf(path, sizeof path, "/proc/%ju/cmdline", (uintmax_t)pid);
    file_state file;
    file_load(path, &file, NULL);
    slice value = {"", 0};
    for (slice rest = buf_text(&file.text); rest.len > 0 && value.len == 0;) {
        const slice word = slice_until(&rest, '\0');
        if (word.len >= 2 && word.at[0] == '-' && word.at[1] == letter)
            value = word.len > 2 ? slice_from(word, 2) : slice_until(&rest, '\0');
    }
    bool is_new = value.len > 0;
    for (size_t i = 0; i < values->count; i++)
        is_new &= !slice_is(value, values->items[i]);
    const bool ok = !is_new || text_list_add(values, value.at, value.len);
    cd_buf_free(&file.text);
    return ok;
}

bool process_list_option(const char *name, char letter, text_list *values)
{
    DIR *processes = opendir("/proc");
    if (!processes)
        return true;
    bool ok = true;
    for (const struct dirent *entry; ok && (entry = readdir(processes));) {
        uint64_t pid;
        if (slice_to_uint(slice_of(entry->d_name), 10, &pid) && is_alive_as(pid, name) &&
            shares_our_network(pid))
            ok = add_option_of(pid, letter, values);
    }
    closedir(processes);
    return ok;
}

void put_shell_word(cd_buf *out, const char *word)
{
    bool is_plain = *word != '\0';
    for (const char *c = word; *c; c++)
        is_plain &= isalnum((unsigned char)*c) || strchr("/._-+:,=@%", *c);
    if (is_plain) {
        cd_buf_puts(out, word);
        return;
    }
    cd_buf_puts(out, "'");
    for (const char *c = word; *c; c++)
        cd_buf_printf(out, *c == '\'' ? "'\\%c'" : "%c", *c);
    cd_buf_puts(out, "'");
}

void sleep_ms(unsigned ms)
{
    nanosleep(&(struct timespec){ms / 1000, (long)(ms % 1000) * 1000000}, NULL);
}
