#include "peerd/ctl/setup/services.h"

#include <unistd.h>

#include "digest/util/path.h"
#include "plugin/client/connect.h"
#include "plugin/client/connection.h"
#include "plugin/setup/process.h"

#define HEADING "# Written by `digestctl setup`, and removed by its --undo.\n"
#define DROP_IN LOCAL_UNITS "/peerd.service.d/50-setup.conf"
#define FOLLOWER "peerd-follow.service"
#define INIT_SCRIPT "/etc/init.d/peerd"
#define INIT_LOG "/var/log/peerd.log"

enum { POLL_MS = 100, POLLS_PER_STATUS = 10, START_TIMEOUT_MS = 600000 };

bool find_own_program(const char *name, file_path *path, cd_error *err)
{
    full_path beside;
    if (!path_beside_program(name, &beside))
        return CD_FAIL(err, CD_IO, "cannot tell where %s is installed; is /proc mounted?", name);
    if (!process_find(beside.text, path))
        return CD_FAIL(err, CD_IO, "there is no program %.400s", beside.text);
    return true;
}

typedef struct programs {
    file_path peerd;
    file_path digestctl;
} programs;

static void put_command(cd_buf *out, const char *key, const char *program, const char *conf,
                        const char *rest)
{
    cd_buf_printf(out, "%s=", key);
    put_unit_word(out, program, false);
    cd_buf_puts(out, " -c ");
    put_unit_word(out, conf, true);
    cd_buf_printf(out, "%s\n", rest);
}

/* With the hyphen, a directory that is missing does not keep peerd from starting. */
static void put_writable(cd_buf *out, const char *directory, const char *standard)
{
    if (!directory || strcmp(directory, standard) == 0)
        return;
    cd_buf_puts(out, "ReadWritePaths=");
    char word[PATH_MAX + 1];
    snprintf(word, sizeof word, "-%s", directory);
    put_unit_word(out, word, false);
    cd_buf_puts(out, "\n");
}

static void write_drop_in(const service_plan *plan, const programs *own, cd_buf *out)
{
    const config *c = plan->config;
    cd_buf_puts(out, HEADING);
    if (plan->follows)
        cd_buf_puts(out, "[Unit]\nWants=" FOLLOWER "\n\n");
    cd_buf_printf(out, "[Service]\nUser=%s\nGroup=%s\n", plan->user->user, plan->user->group);
    if (plan->hiding & PROTECT_HOME)
        cd_buf_puts(out, "ProtectHome=read-only\n");
    if (plan->hiding & PRIVATE_TMP)
        cd_buf_puts(out, "PrivateTmp=no\n");
    put_writable(out, c->state_dir, DEFAULT_STATE_DIR);
    put_writable(out, path_directory(c->socket_path).text,
                 path_directory(PEERD_DEFAULT_SOCKET).text);
    for (size_t i = 0; i < plan->writable->count; i++)
        put_writable(out, plan->writable->items[i], "");
    if (strcmp(c->file, setup_default_config()) == 0)
        return;
    cd_buf_puts(out, "ExecStart=\nExecReload=\n");
    put_command(out, "ExecStart", own->peerd.text, c->file, "");
    put_command(out, "ExecReload", own->peerd.text, c->file, " --check");
    cd_buf_puts(out, "ExecReload=/bin/sh -c 'kill -HUP $MAINPID'\n");
}

static void write_follower(const service_plan *plan, const programs *own, cd_buf *out)
{
    cd_buf_puts(out, HEADING "[Unit]\n"
                             "Description=Keep the proxy's list of siblings up to date\n"
                             "Documentation=man:digestctl(1)\n"
                             "PartOf=peerd.service\n"
                             "After=network-online.target\n"
                             "\n[Service]\n");
    put_command(out, "ExecStart", own->digestctl.text, plan->config->file, " follow");
    cd_buf_puts(out, "Restart=on-failure\n"
                     "RestartSec=5\n"
                     "NoNewPrivileges=yes\n"
                     "ProtectHome=read-only\n"
                     "ProtectSystem=yes\n");
}

static void put_variable(cd_buf *out, const char *name, const char *value)
{
    cd_buf_printf(out, "%s=", name);
    put_shell_word(out, value);
    cd_buf_puts(out, "\n");
}

static const char init_header[] = "#!/bin/sh\n" HEADING "### BEGIN INIT INFO\n"
                                  "# Provides:          peerd\n"
                                  "# Required-Start:    $remote_fs $network\n"
                                  "# Required-Stop:     $remote_fs $network\n"
                                  "# Default-Start:     2 3 4 5\n"
                                  "# Default-Stop:      0 1 6\n"
                                  "# Short-Description: Cache-digest peering for an HTTP proxy\n"
                                  "### END INIT INFO\n"
                                  "PATH=/usr/sbin:/usr/bin:/sbin:/bin\n";

static const char init_body[] =
    "\n"
    "peerd() { start-stop-daemon --quiet --pidfile /run/peerd.pid --exec \"$peerd\" \"$@\"; }\n"
    "follower() {\n"
    "    [ \"$follows\" = yes ] || return 0\n"
    "    start-stop-daemon --quiet --pidfile /run/peerd-follow.pid --exec \"$digestctl\" \"$@\"\n"
    "}\n"
    "starting='--start --oknodo --background --make-pidfile --output " INIT_LOG "'\n"
    "stopping='--stop --oknodo --retry TERM/60/KILL/5 --remove-pidfile'\n"
    "\n"
    "start() {\n"
    "    install -d -o \"$user\" -g \"$group\" -m 755 /run/peerd\n"
    "    install -d -m 700 " DEFAULT_STATE_DIR "\n"
    "    [ \"$(stat -c %U " DEFAULT_STATE_DIR ")\" = \"$user\" ] ||\n"
    "        chown -hR \"$user:$group\" " DEFAULT_STATE_DIR "\n"
    "    peerd $starting --chuid \"$user:$group\" --umask 077 -- -c \"$conf\" &&\n"
    "        follower $starting -- -c \"$conf\" follow\n"
    "}\n"
    "stop() { follower $stopping && peerd $stopping; }\n"
    "\n"
    "[ -x \"$peerd\" ] || exit 5\n"
    "case $1 in\n"
    "start) start ;;\n"
    "stop) stop ;;\n"
    "restart) stop && start ;;\n"
    "try-restart) ! peerd --status || { stop && start; } ;;\n"
    "reload | force-reload) \"$peerd\" -c \"$conf\" --check && peerd --stop --signal HUP ;;\n"
    "status) peerd --status ;;\n"
    "*)\n"
    "    echo \"Usage: $0 start|stop|restart|try-restart|reload|status\" >&2\n"
    "    exit 2\n"
    "    ;;\n"
    "esac\n";

static void write_init_script(const service_plan *plan, const programs *own, cd_buf *out)
{
    cd_buf_puts(out, init_header);
    put_variable(out, "peerd", own->peerd.text);
    put_variable(out, "digestctl", own->digestctl.text);
    put_variable(out, "conf", plan->config->file);
    put_variable(out, "user", plan->user->user);
    put_variable(out, "group", plan->user->group);
    put_variable(out, "follows", plan->follows ? "yes" : "no");
    cd_buf_puts(out, init_body);
}

typedef void file_writer(const service_plan *plan, const programs *own, cd_buf *out);

static file_change *plan_file(const service_plan *plan, const char *path, file_writer *write,
                              change_list *changes, cd_error *err)
{
    programs own;
    if (!find_own_program("peerd", &own.peerd, err))
        return NULL;
    if (!find_own_program("digestctl", &own.digestctl, err))
        return NULL;
    cd_buf text = {0};
    write(plan, &own, &text);
    file_change *change = changes_generate(changes, path, &text, err);
    cd_buf_free(&text);
    return change;
}

static bool check_unit_is_installed(cd_error *err)
{
    service_command command;
    bool ok = service_command_read("peerd", "", &command, err);
    if (ok && !command.is_known)
        ok = CD_FAIL(err, CD_IO,
                     "peerd.service is not installed; install the cabdigest package, "
                     "or run make install");
    service_command_free(&command);
    return ok;
}

bool services_plan(const service_plan *plan, change_list *changes, cd_error *err)
{
    if (!systemd_is_running()) {
        if (!process_find("start-stop-daemon", NULL))
            return CD_FAIL(err, CD_IO, "this host has neither systemd nor start-stop-daemon");
        file_change *script = plan_file(plan, INIT_SCRIPT, write_init_script, changes, err);
        if (script)
            script->after.mode = 0755;
        return script != NULL;
    }
    if (!check_unit_is_installed(err))
        return false;
    if (!plan_file(plan, DROP_IN, write_drop_in, changes, err))
        return false;
    if (!plan->follows)
        return true;
    return plan_file(plan, LOCAL_UNITS "/" FOLLOWER, write_follower, changes, err) != NULL;
}

static bool takes_connections(const char *socket_path)
{
    peerd_connection link = connection_init(socket_path, SIZE_MAX, SIZE_MAX);
    const bool is_open = connection_open(&link);
    connection_reset(&link);
    return is_open;
}

static bool wait_for_socket(const char *socket_path)
{
    for (unsigned polls = 1; polls < START_TIMEOUT_MS / POLL_MS; polls++) {
        sleep_ms(POLL_MS);
        if (takes_connections(socket_path))
            return true;
        if (polls % POLLS_PER_STATUS == 0 && !service_is_active("peerd"))
            break;
    }
    return false;
}

bool peerd_service_restart(const char *socket_path, cd_error *err)
{
    if (!service_is_active("peerd") && takes_connections(socket_path))
        return CD_FAIL(err, CD_IO, "a peerd that is not the service is running at %s; stop it",
                       socket_path);
    bool ok = service_control("peerd", "restart", err);
    if (ok)
        ok = wait_for_socket(socket_path);
    if (!ok)
        cd_error_set(err, CD_IO, "peerd did not start; see %s",
                     systemd_is_running() ? "`journalctl -u peerd`" : INIT_LOG);
    return ok;
}

bool peerd_service_stop(cd_error *err)
{
    if (!systemd_is_running() && access(INIT_SCRIPT, X_OK) != 0)
        return true;
    /* systemctl fails for a unit whose package has gone. */
    const bool ok = service_control("peerd", "stop", err);
    return ok || !service_is_active("peerd");
}
