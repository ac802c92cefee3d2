/* digestctl's commands. */
#ifndef CTL_CTL_H
#define CTL_CTL_H

#include "digest/util/json.h"
#include "digest/util/options.h"

typedef struct invocation {
    char *socket_path;
    char *config_file;
    bool json;
    bool test;
    bool undo;
    bool all;
    bool soft;
    bool everything;
    text_list prefixes;
    text_list tags;
    double timeout_s;
    double interval_s;
    double reload_interval_s;
    uint64_t count;
    bool help;
    bool version;
    const char *command;
    char **operands; /* after the command's name */
    size_t operand_count;
} invocation;

typedef bool ctl_command(const invocation *call, cd_error *err);

ctl_command ctl_status, ctl_mesh, ctl_siblings, ctl_lookup, ctl_why, ctl_feed, ctl_inspect,
    ctl_config, ctl_purge, ctl_admin, ctl_reload, ctl_watch, ctl_doctor, ctl_follow, ctl_drain;

/* Whether it names one kind of purge, with --all where that needs it. */
bool ctl_purge_is_valid(const invocation *call);

/* `argv` starts at the command's name. Returns the exit status. */
int ctl_setup(int argc, char **argv);

/*
 * Visits each URL among the operands, where "-" stands for the lines of standard input. `more` is
 * false when reading the next URL might block.
 */
typedef bool url_visitor(void *context, slice url, bool more, cd_error *err);
bool ctl_each_url(char *const *operands, size_t count, url_visitor *visit, void *context,
                  cd_error *err);

#endif
