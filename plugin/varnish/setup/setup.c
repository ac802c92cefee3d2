#include "plugin/varnish/setup/setup.h"

#include <pwd.h>
#include <unistd.h>

#include "digest/util/log.h"
#include "plugin/net/ip.h"
#include "plugin/setup/process.h"
#include "plugin/varnish/varnish.h"

#define LISTENER "peerd"
#define LIST_TIMEOUT_S "2"
#define LOAD_TIMEOUT_S "60" /* loading VCL compiles it */

enum { MAX_CHECK_WORDS = 256 };

/* Vinyl Cache is Varnish under another name. */
typedef struct product {
    const char *admin; /* the program that sends commands */
    const char *user;  /* of the jail, by default */
    const proxy_setup *setup;
} product;

static const proxy_setup vinyl_setup;

static product installed(void)
{
    if (process_find(vinyl_setup.program, NULL) &&
        access(path_directory(vinyl_setup.default_conf).text, F_OK) == 0)
        return (product){"vinyladm", "vinyl", &vinyl_setup};
    return (product){"varnishadm", "varnish", &varnish_setup};
}

static const proxy_setup *as_installed(void)
{
    return installed().setup;
}

/*
 * An argument of -a is [NAME=][HOST][:PORT][,OPTION]..., or has a socket's path for its address.
 * Returns whether clients reach it on every address.
 */
static bool note_listener(proxy_site *proxy, slice argument)
{
    slice address = slice_until(&argument, ',');
    slice name = {"", 0};
    if (slice_has(address, "="))
        name = slice_until(&address, '=');
    endpoint where = {"0.0.0.0"};
    const bool is_tcp =
        slice_starts(address, ":")
            ? port_parse(slice_from(address, 1), &where.port, NULL)
            : port_parse(address, &where.port, NULL) || endpoint_parse(address, 80, &where, NULL);
    if (!is_tcp)
        return false;
    port_set_add(&proxy->ports, where.port);
    if (slice_is(name, LISTENER))
        proxy->current.proxy = proxy->required.proxy = where.port;
    ip_address ip;
    return !slice_is(name, LISTENER) && ip_parse(slice_of(where.host), &ip) && ip_is_wildcard(&ip);
}

static void note_listeners(proxy_site *proxy)
{
    const service_command *command = &proxy->command;
    bool has_any = false;
    bool is_everywhere = false;
    size_t position = 0;
    for (const char *value; (value = service_command_option(command, 'a', &position));) {
        has_any = true;
        is_everywhere |= note_listener(proxy, slice_of(value));
    }
    const char *management = service_command_option(command, 'T', &(size_t){0});
    if (management)
        note_listener(proxy, slice_of(management));
    proxy->is_on_some_addresses = has_any && !is_everywhere;
}

/* The worker is the jail's workuser, or else vcache if that exists, or else the jail's user. */
static void note_user(proxy_site *proxy)
{
    const char *jail = service_command_option(&proxy->command, 'j', &(size_t){0});
    const bool has_vcache = getpwnam("vcache") != NULL;
    slice user = slice_of(has_vcache ? "vcache" : installed().user);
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
        return (admin_command){{installed().admin, "-t", timeout_s, "-n", instance, line}};
    return (admin_command){{installed().admin, "-t", timeout_s, line}};
}

/* Until it restarts, Varnish has a listener that has been taken off its command line. */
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
        proxy->is_running = service_is_active(as_installed()->service);
    note_user(proxy);
    note_listeners(proxy);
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

/*
 * Earlier releases put a listener on varnishd's command line, which any VCL would serve strangers
 * on. The module opens the same port once that has gone, at Varnish's next restart.
 */
static bool plan_listener_removal(const proxy_plan *plan, cd_error *err)
{
    if (!plan->proxy->required.proxy)
        return true;
    const char *path = plan->proxy->command.file.text;
    file_state now = {0};
    const bool is_ours = file_load(path, &now, NULL) && marks_find_block(buf_text(&now.text)).first;
    cd_buf_free(&now.text);
    if (!is_ours) {
        log_say(LOG_LEVEL_WARNING, "%s: " VARNISH_LISTENER_FAILS_OPEN "; remove it", path);
        return true;
    }
    file_change *change = changes_open(plan->changes, path, FILE_EDITED, err);
    if (!change)
        return false;
    cd_buf_clear(&change->after.text);
    cd_error cause;
    if (!marks_remove(buf_text(&change->before.text), &change->after.text, &cause))
        return CD_FAIL(err, cause.code, "%s:%s", path, cause.text);
    change->after.exists = change->after.text.len > 0;
    change->owns_directory = !change->after.exists && strstr(path, ".service.d/");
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
    return plan_listener_removal(plan, err);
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
    const char *program = as_installed()->program;
    text_list_add(&words, program, strlen(program));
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

static const char manual_steps[] =
    "  1. In peerd.conf, set listen, varnish-listen, secret-file and the siblings. Run peerd as\n"
    "     vcache.\n"
    "  2. digestctl config varnish > peerd.vcl, beside the VCL.\n"
    "  3. Include that file in the VCL, before any subroutine.\n"
    "  4. Reload Varnish, and run digestctl doctor.\n";

#define UNDER_EITHER_NAME                                                                         \
    .name = "varnish", .conf_letter = 'f', .init_arguments = "$DAEMON_OPTS",                      \
    .manual_steps = manual_steps, .port_key = "varnish-listen", .port_has_host = true,            \
    .as_installed = as_installed, .survey = survey, .recommend = recommend, .plan = plan_changes, \
    .check = check, .reload = reload

const proxy_setup varnish_setup = {
    .title = "Varnish",
    .program = "varnishd",
    .service = "varnish",
    .default_conf = "/etc/varnish/default.vcl",
    UNDER_EITHER_NAME,
};

static const proxy_setup vinyl_setup = {
    .title = "Vinyl Cache",
    .program = "vinyld",
    .service = "vinyl-cache",
    .default_conf = "/etc/vinyl-cache/default.vcl",
    UNDER_EITHER_NAME,
};
