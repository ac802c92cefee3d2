#include "plugin/nginx/setup/setup.h"

#include <errno.h>
#include <fnmatch.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

#include "digest/util/path.h"
#include "plugin/nginx/module_feed/feed.h"
#include "plugin/nginx/setup/conf.h"
#include "plugin/setup/process.h"

#define MODULE "ngx_http_peerd_module.so"
#define OUR_FILE "peerd.conf"

typedef struct nginx_details {
    file_path pid_file;
    file_path http_file; /* the one with the http block, or empty */
    size_t http_offset;  /* where a line can be added at that block's start */
    file_path our_file;  /* a name that the http block includes already, or empty */
    bool loads_module;
} nginx_details;

static size_t offset_after_line(const nginx_directive *d)
{
    slice rest = slice_from(d->file_text, d->end);
    const slice line = slice_trim(slice_until(&rest, '\n'));
    return line.len == 0 || slice_starts(line, "#") ? d->file_text.len - rest.len : d->end;
}

static bool is_ours(const nginx_directive *d)
{
    return slice_starts(d->file_text, GENERATED_START);
}

static void note_listen(proxy_site *proxy, const nginx_directive *d)
{
    slice address = d->words[1];
    if (slice_starts(address, "unix:"))
        return;
    while (slice_has(address, ":"))
        slice_until(&address, ':');
    uint16_t port;
    if (!port_parse(address, &port, NULL))
        return;
    port_set_add(&proxy->ports, port);
    if (is_ours(d))
        proxy->current.proxy = port;
}

/* Debian's conf.d serves. The directory of enabled sites is for links, so it is passed over. */
static void note_http_include(const proxy_site *proxy, slice argument)
{
    nginx_details *details = proxy->details;
    const file_path pattern = path_beside(proxy->conf.text, argument);
    const file_path ours = path_beside(pattern.text, slice_of(OUR_FILE));
    const bool is_included = fnmatch(pattern.text, ours.text, FNM_PATHNAME) == 0 &&
                             access(path_directory(ours.text).text, F_OK) == 0;
    if (is_included && !*details->our_file.text && !strstr(ours.text, "-enabled/"))
        details->our_file = ours;
}

static void note_main_directive(proxy_site *proxy, const nginx_directive *d)
{
    nginx_details *details = proxy->details;
    const slice name = d->words[0];
    if (slice_is(name, "user")) {
        copy_text(proxy->user, sizeof proxy->user, d->words[1]);
        copy_text(proxy->group, sizeof proxy->group, d->words[d->words[2].len > 0 ? 2 : 1]);
    } else if (slice_is(name, "pid")) {
        copy_text(details->pid_file.text, sizeof details->pid_file.text, d->words[1]);
    } else if (slice_is(name, "load_module")) {
        details->loads_module |= slice_has(d->words[1], MODULE);
    } else if (slice_is(name, "http") && d->opens_block) {
        copy_text(details->http_file.text, sizeof details->http_file.text, slice_of(d->path));
        details->http_offset = offset_after_line(d);
    }
}

/* Debian's nginx has this prefix, from which it takes a relative path. */
static bool note_cache(proxy_site *proxy, slice directory, cd_error *err)
{
    const file_path path = path_beside("/usr/share/nginx/", directory);
    if (!check_path_fits(path.text, "", "a unit", err))
        return false;
    if (!text_list_add(&proxy->writable, path.text, strlen(path.text)))
        return CD_FAIL_MEMORY(err);
    return true;
}

static bool names_cache(slice directive)
{
    return slice_is(directive, "proxy_cache_path") || slice_is(directive, "fastcgi_cache_path") ||
           slice_is(directive, "uwsgi_cache_path") || slice_is(directive, "scgi_cache_path");
}

static bool note_directive(void *context, const nginx_directive *d, cd_error *err)
{
    proxy_site *proxy = context;
    nginx_details *details = proxy->details;
    const slice name = d->words[0];
    const bool is_in_http = d->in_http && d->depth == 1;
    const bool is_by_hand = (slice_is(name, "peerd_serve") && !is_ours(d)) ||
                            (slice_is(name, "upstream") && slice_is(d->words[1], "peerd_router"));
    if (is_by_hand)
        return CD_FAIL(err, CD_INVALID,
                       "this nginx was peered by hand; remove those lines, or go on by hand");
    if (is_in_http && is_ours(d))
        copy_text(details->our_file.text, sizeof details->our_file.text, slice_of(d->path));

    if (d->depth == 0)
        note_main_directive(proxy, d);
    else if (slice_is(name, "listen"))
        note_listen(proxy, d);
    else if (is_in_http && slice_is(name, "include"))
        note_http_include(proxy, d->words[1]);
    else if (is_in_http && names_cache(name))
        return note_cache(proxy, d->words[1], err);
    return true;
}

static bool survey(proxy_site *proxy, cd_error *err)
{
    nginx_details *details = calloc(1, sizeof *details);
    if (!details)
        return CD_FAIL_MEMORY(err);
    proxy->details = details;
    strcpy(details->pid_file.text, "/run/nginx.pid");
    strcpy(proxy->user, "nobody");
    const bool ok = nginx_conf_walk(proxy->conf.text, note_directive, proxy, err);
    proxy->pid = process_of_pid_file(details->pid_file.text, "nginx");
    proxy->is_running = proxy->pid != 0;
    if (ok && proxy->writable.count == 0)
        return CD_FAIL(err, CD_UNSUPPORTED,
                       "%s and its includes have no proxy_cache_path, nor one for FastCGI, uwsgi "
                       "or SCGI, so there is nothing to share",
                       proxy->conf.text);
    return ok;
}

static bool insert_directive(const proxy_plan *plan, const char *path, size_t offset,
                             const char *name, const char *file, cd_error *err)
{
    if (!check_path_fits(file, "\"\\$*?[", "nginx.conf", err))
        return false;
    file_change *change = changes_open(plan->changes, path, FILE_EDITED, err);
    if (!change)
        return false;
    char line[PATH_MAX + 32];
    snprintf(line, sizeof line, "%s \"%s\";\n", name, file);
    marks_insert(&change->after.text, offset, slice_of(line));
    return true;
}

static bool find_module(file_path *path, cd_error *err)
{
    static const char *const places[] = {"../nginx/" MODULE, "../lib/nginx/modules/" MODULE};
    for (size_t i = 0; i < COUNT_OF(places); i++) {
        full_path beside;
        if (path_beside_program(places[i], &beside) && realpath(beside.text, path->text))
            return true;
    }
    if (realpath("/usr/lib/nginx/modules/" MODULE, path->text))
        return true;
    return CD_FAIL(err, CD_IO,
                   "nginx's module " MODULE " is not installed; install libnginx-mod-http-peerd, "
                   "or load your own build of it with load_module");
}

static bool write_config(const site *where, const void *port, cd_buf *out, cd_error *err)
{
    (void)err;
    return nginx_module_write_config(where, *(const uint16_t *)port, out);
}

/* load_module goes in last, since it is at the top and would move the http block. */
static bool plan_changes(const proxy_plan *plan, cd_error *err)
{
    const nginx_details *details = plan->proxy->details;
    const char *conf = plan->proxy->conf.text;
    file_path module;
    if (!details->loads_module) {
        if (!find_module(&module, err))
            return false;
    }
    const bool is_included = *details->our_file.text != '\0';
    const file_path ours = is_included ? details->our_file : path_beside(conf, slice_of(OUR_FILE));

    proxy_plan with_port = *plan;
    with_port.settings = &plan->ports.proxy;
    if (!proxy_plan_file(&with_port, write_config, ours.text, err))
        return false;
    if (!is_included) {
        if (!insert_directive(plan, details->http_file.text, details->http_offset, "include",
                              ours.text, err))
            return false;
    }
    if (details->loads_module)
        return true;
    return insert_directive(plan, conf, 0, "load_module", module.text, err);
}

static bool check(const proxy_site *proxy, cd_error *err)
{
    const char *prefix = service_command_option(&proxy->command, 'p', &(size_t){0});
    return process_check((const char *[]){"nginx", "-t", "-q", "-c", proxy->conf.text,
                                          prefix ? "-p" : NULL, prefix, NULL},
                         err);
}

static bool reload(const proxy_site *proxy, cd_error *err)
{
    if (kill(proxy->pid, SIGHUP) != 0)
        return CD_FAIL(err, CD_IO, "cannot signal nginx: %s", strerror(errno));
    return true;
}

const proxy_setup nginx_setup = {
    .name = "nginx",
    .title = "nginx",
    .program = "nginx",
    .default_conf = "/etc/nginx/nginx.conf",
    .conf_letter = 'c',
    .init_arguments = "$DAEMON_OPTS",
    .manual_steps =
        "  1. In peerd.conf, set listen, secret-file and the siblings. Run peerd as nginx's user.\n"
        "  2. Load " MODULE " at the top of nginx.conf.\n"
        "  3. In the http block, add: peerd on; server { listen 3128; peerd_serve; }\n"
        "  4. nginx -t && nginx -s reload && digestctl doctor\n",
    .survey = survey,
    .plan = plan_changes,
    .check = check,
    .reload = reload,
};
