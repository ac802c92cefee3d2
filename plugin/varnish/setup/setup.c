#include "plugin/varnish/setup/setup.h"

#include <pwd.h>
#include <unistd.h>

#include "digest/util/log.h"
#include "plugin/setup/process.h"
#include "plugin/varnish/varnish.h"

#define LISTENER "peerd"
#define LIST_TIMEOUT_S "2"
#define LOAD_TIMEOUT_S "60" /* loading VCL compiles it */
#define DROP_IN LOCAL_UNITS "/varnish.service.d/50-peerd.conf"

enum { MAX_CHECK_WORDS = 256 };

/* An argument of -a is [NAME=][HOST][:PORT][,OPTION]..., or has a socket's path for its address. */
static void note_listener(proxy_site *proxy, slice argument)
{
    slice address = slice_until(&argument, ',');
    slice name = {"", 0};
    if (slice_has(address, "="))
        name = slice_until(&address, '=');
    while (slice_has(address, ":"))
        slice_until(&address, ':');
    uint16_t port;
    if (!port_parse(address, &port, NULL))
        return;
    port_set_add(&proxy->ports, port);
    if (slice_is(name, LISTENER))
        proxy->current.proxy = proxy->required.proxy = port;
}

/* The worker is the jail's workuser, or else vcache if that exists, or else the jail's user. */
static void note_user(proxy_site *proxy)
{
    const char *jail = service_command_option(&proxy->command, 'j', &(size_t){0});
    const bool has_vcache = getpwnam("vcache") != NULL;
    slice user = slice_of(has_vcache ? "vcache" : "varnish");
    bool has_workuser = false;
    for (slice rest = slice_of(jail ? jail : ""); rest.len > 0;) {
        slice value = slice_until(&rest, ',');
        const slice key = slice_until(&value, '=');
        if (slice_is(key, "workuser") || (slice_is(key, "user") && !has_workuser))
            user = value;
        has_workuser |= slice_is(key, "workuser");
    }
    snprintf(proxy->user, sizeof proxy->user, "%.*s", (int)user.len, user.at);
}

typedef struct admin_command {
    const char *words[7];
} admin_command;

static admin_command varnishadm(const proxy_site *proxy, const char *timeout_s, const char *line)
{
    const char *instance = service_command_option(&proxy->command, 'n', &(size_t){0});
    if (instance)
        return (admin_command){{"varnishadm", "-t", timeout_s, "-n", instance, line}};
    return (admin_command){{"varnishadm", "-t", timeout_s, line}};
}

/* After an undo with no restart, Varnish still has the port that its command line now lacks. */
static void note_open_listener(proxy_site *proxy)
{
    cd_buf output = {0};
    const admin_command list = varnishadm(proxy, LIST_TIMEOUT_S, "debug.listen_address");
    process_run(list.words, slice_of(""), &output);
    for (slice rest = buf_text(&output); rest.len > 0;) {
        slice line = slice_until(&rest, '\n');
        const slice name = slice_word(&line);
        slice_word(&line);
        if (slice_is(name, LISTENER))
            port_parse(slice_word(&line), &proxy->current.proxy, NULL);
    }
    cd_buf_free(&output);
}

static bool survey(proxy_site *proxy, cd_error *err)
{
    (void)err;
    const service_command *command = &proxy->command;
    if (command->is_known)
        proxy->is_running = service_is_active("varnish");
    note_user(proxy);
    for (const char *letter = "aT"; *letter; letter++) {
        size_t position = 0;
        for (const char *value; (value = service_command_option(command, *letter, &position));)
            note_listener(proxy, slice_of(value));
    }
    if (proxy->is_running && !proxy->required.proxy)
        note_open_listener(proxy);
    return true;
}

static void recommend(const proxy_site *proxy, setting_sink *set, void *context)
{
    set(context, "varnish-user", proxy->user);
}

static bool plan_vcl(const proxy_plan *plan, cd_error *err)
{
    const char *path = plan->proxy->conf.text;
    file_change *vcl = changes_open(plan->changes, path, FILE_EDITED, err);
    if (!vcl)
        return false;
    vcl_outline outline;
    cd_error cause;
    if (!vcl_outline_read(buf_text(&vcl->before.text), &outline, &cause))
        return CD_FAIL(err, cause.code, "%s:%s", path, cause.text);
    if (outline.label_line)
        log_say(LOG_LEVEL_WARNING, "%s:%ju: include peerd.vcl in each VCL that a label names, too",
                path, (uintmax_t)outline.label_line);
    if (outline.included.len > 0)
        return proxy_plan_file(plan, varnish_write_config, path_beside(path, outline.included).text,
                               err);
    if (outline.import_line)
        return CD_FAIL(err, CD_INVALID,
                       "%s:%ju: this VCL has peering of its own; remove the lines that `digestctl "
                       "config varnish` gave",
                       path, (uintmax_t)outline.import_line);

    const file_path ours = path_beside(path, slice_of("peerd.vcl"));
    if (!check_path_fits(ours.text, "\"", "VCL", err))
        return false;
    char line[PATH_MAX + 16];
    snprintf(line, sizeof line, "include \"%s\";\n", ours.text);
    marks_insert(&vcl->after.text, outline.include_offset, slice_of(line));
    return proxy_plan_file(plan, varnish_write_config, ours.text, err);
}

/* A unit of the site's own is edited, since a drop-in would hide its later changes. */
static file_change *plan_unit(const proxy_plan *plan, const char *arguments, cd_error *err)
{
    const service_command *command = &plan->proxy->command;
    const bool is_local = slice_starts(slice_of(command->file.text), LOCAL_UNITS);
    file_change *unit =
        changes_open(plan->changes, is_local ? command->file.text : DROP_IN, FILE_EDITED, err);
    if (!unit)
        return NULL;
    cd_buf *text = &unit->after.text;
    cd_buf lines = {0};
    cd_buf_printf(&lines, "%sExecStart=%.*s %s\n", is_local ? "" : "[Service]\nExecStart=\n",
                  (int)command->exec_start.len, buf_text(&command->exec_start).at, arguments);
    if (is_local) {
        marks_disable(text, command->lines);
        marks_insert(text, marks_line_offset(buf_text(text), command->lines.first),
                     buf_text(&lines));
    } else {
        marks_set_block(text, buf_text(&lines));
    }
    text->failed |= lines.failed;
    cd_buf_free(&lines);
    return unit;
}

static file_change *plan_defaults(const proxy_plan *plan, const char *arguments, cd_error *err)
{
    file_change *defaults =
        changes_open(plan->changes, plan->proxy->command.file.text, FILE_EDITED, err);
    if (!defaults)
        return NULL;
    char line[512];
    snprintf(line, sizeof line, "DAEMON_OPTS=\"$DAEMON_OPTS %s\"\n", arguments);
    marks_set_block(&defaults->after.text, slice_of(line));
    return defaults;
}

/* On the address that peerd listens on. */
static endpoint_label listener_address(const proxy_plan *plan)
{
    endpoint where = plan->where->listen;
    where.port = plan->ports.proxy;
    return endpoint_text(&where);
}

static bool plan_listener(const proxy_plan *plan, cd_error *err)
{
    const service_command *command = &plan->proxy->command;
    if (plan->proxy->required.proxy)
        return true;
    if (!command->is_known) {
        log_say(LOG_LEVEL_WARNING,
                "Varnish is no service here, so restart varnishd yourself, with -a " LISTENER "=%s",
                listener_address(plan).text);
        return true;
    }
    /* The first -a ends the default one. */
    const bool has_listener = service_command_option(command, 'a', &(size_t){0}) != NULL;
    char arguments[sizeof(endpoint_label) + 32];
    snprintf(arguments, sizeof arguments, "%s-a " LISTENER "=%s",
             has_listener || command->has_variables ? "" : "-a :80 ", listener_address(plan).text);
    file_change *change;
    if (systemd_is_running())
        change = plan_unit(plan, arguments, err);
    else
        change = plan_defaults(plan, arguments, err);
    if (!change)
        return false;
    change->needs_restart = true;
    return true;
}

static bool plan_changes(const proxy_plan *plan, cd_error *err)
{
    const varnish_settings *settings = plan->settings;
    const full_path vmod = varnish_vmod_path(settings);
    if (access(vmod.text, F_OK) != 0)
        return CD_FAIL(err, CD_IO,
                       "Varnish's module is not installed: there is no %s; install "
                       "varnish-vmod-peerd, or give --varnish-vmod",
                       vmod.text);
    if (strcmp(settings->listener, LISTENER) != 0)
        return CD_FAIL(err, CD_INVALID,
                       "setup calls the listener " LISTENER ", so it cannot take varnish-listener");
    if (plan->where->tls_cert)
        log_say(LOG_LEVEL_WARNING, VARNISH_HAS_NO_TLS "; " VARNISH_TLS_REMEDY);
    if (!plan_vcl(plan, err))
        return false;
    return plan_listener(plan, err);
}

static void add_words(text_list *words, const char *flag, const char *value)
{
    text_list_add(words, flag, strlen(flag));
    text_list_add(words, value, strlen(value));
}

/* VCL may name a store. The compiler gets a stand-in, since it would open the real one's file. */
static void add_stores(const service_command *command, text_list *words)
{
    size_t position = 0;
    for (const char *value; (value = service_command_option(command, 's', &position));) {
        const size_t len = strcspn(value, "=,");
        char store[128];
        snprintf(store, sizeof store, "%.*smalloc,1m", value[len] == '=' ? (int)len + 1 : 0, value);
        add_words(words, "-s", store);
    }
}

static void add_options(const service_command *command, const char *flag, text_list *words)
{
    size_t position = 0;
    for (const char *value; (value = service_command_option(command, flag[1], &position));)
        if (!strchr(value, '$'))
            add_words(words, flag, value);
}

/* The compiler gets the service's jail, and its parameters, such as vcl_path. */
static bool check(const proxy_site *proxy, cd_error *err)
{
    text_list words = {0};
    text_list_add(&words, "varnishd", strlen("varnishd"));
    add_options(&proxy->command, "-j", &words);
    add_words(&words, "-Cf", proxy->conf.text);
    add_options(&proxy->command, "-p", &words);
    add_stores(&proxy->command, &words);
    const char *command[MAX_CHECK_WORDS + 1] = {0};
    for (size_t i = 0; i < words.count && i < MAX_CHECK_WORDS; i++)
        command[i] = words.items[i];
    if (words.count == 0)
        return CD_FAIL_MEMORY(err);
    const bool ok = process_check(command, err);
    text_list_free(&words);
    return ok;
}

/* Debian's varnishreload cannot load a path with a space in it. */
static bool reload(const proxy_site *proxy, cd_error *err)
{
    if (!check_path_fits(proxy->conf.text, "\"\\", "Varnish's CLI", err))
        return false;
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    char name[64];
    snprintf(name, sizeof name, "setup_%jd_%ld", (intmax_t)now.tv_sec, now.tv_nsec);
    char line[PATH_MAX + 128];
    const admin_command command = varnishadm(proxy, LOAD_TIMEOUT_S, line);
    snprintf(line, sizeof line, "vcl.load %s \"%s\"", name, proxy->conf.text);
    if (!process_check(command.words, err))
        return false;
    snprintf(line, sizeof line, "vcl.use %s", name);
    return process_check(command.words, err);
}

const proxy_setup varnish_setup = {
    .name = "varnish",
    .title = "Varnish",
    .program = "varnishd",
    .default_conf = "/etc/varnish/default.vcl",
    .conf_letter = 'f',
    .init_arguments = "$DAEMON_OPTS",
    .manual_steps =
        "  1. In peerd.conf, set listen, secret-file and the siblings. Run peerd as vcache.\n"
        "  2. digestctl config varnish > /etc/varnish/peerd.vcl\n"
        "  3. Include that file in the VCL, before any subroutine.\n"
        "  4. Add -a " LISTENER "=:3128 to varnishd's command line.\n"
        "  5. Check with varnishd -C -f FILE, restart Varnish, and run digestctl doctor.\n",
    .survey = survey,
    .recommend = recommend,
    .plan = plan_changes,
    .check = check,
    .reload = reload,
};
