/* Services, under systemd if it is running, and otherwise as init scripts. */
#ifndef PLUGIN_SETUP_SERVICE_H
#define PLUGIN_SETUP_SERVICE_H

#include "digest/util/options.h"
#include "plugin/setup/marks.h"

#define LOCAL_UNITS "/etc/systemd/system"

bool systemd_is_running(void);

bool service_is_active(const char *name);
bool service_is_enabled(const char *name);
/* `action` is start, stop or restart. */
bool service_control(const char *name, const char *action, cd_error *err);
bool service_enable(const char *name, bool enabled, cd_error *err);
/* Has systemd read its units again. */
bool services_refresh(cd_error *err);

/* How a service starts its daemon. */
typedef struct service_command {
    bool is_known;       /* there is such a service */
    text_list arguments; /* after the program */
    bool has_variables;  /* some arguments come from the unit's environment, and are not known */
    file_path file;      /* the unit or drop-in with the ExecStart, or the file in /etc/default */
    line_range lines;    /* of the ExecStart */
    cd_buf exec_start;   /* its value as written, on one line */
} service_command;

/*
 * `init_arguments` is shell text, which gives the arguments from the variables of /etc/default/NAME
 * as the init script does. Free `command` either way.
 */
bool service_command_read(const char *name, const char *init_arguments, service_command *command,
                          cd_error *err);
/* Takes the ExecStart lines of a unit or a drop-in. */
bool service_command_parse_unit(const char *path, slice text, service_command *command,
                                cd_error *err);
void service_command_free(service_command *command);

/* The value of the next "-X VALUE" or "-XVALUE" from `*position` on, or NULL. */
const char *service_command_option(const service_command *command, char letter, size_t *position);

/* One word of a unit's setting. A dollar sign is special only in a command. */
void put_unit_word(cd_buf *out, const char *word, bool in_command);

#endif
