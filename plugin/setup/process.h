/* Other programs: finding them, running them without a shell, and signalling a daemon. */
#ifndef PLUGIN_SETUP_PROCESS_H
#define PLUGIN_SETUP_PROCESS_H

#include "digest/util/options.h"
#include "plugin/setup/files.h"

/* Looks along PATH, and in the sbin directories. `path` may be NULL. */
bool process_find(const char *name, file_path *path);

/* Returns the exit status, or -1. `words` ends with NULL. `output` gets both of its streams. */
int process_run(const char *const *words, slice input, cd_buf *output);
/* Fails unless it exits with 0, and then shows the end of its output on standard error. */
bool process_check(const char *const *words, cd_error *err);

/* The process of a pid file, if it is alive and its name starts with `name`. Otherwise 0. */
pid_t process_of_pid_file(const char *path, const char *name);

/* Adds, once each, the values of "-LETTER" among the processes of this name on this network. */
bool process_list_option(const char *name, char letter, text_list *values);

/* Quoted where a shell needs that. */
void put_shell_word(cd_buf *out, const char *word);

void sleep_ms(unsigned ms);

#endif
