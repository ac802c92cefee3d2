#include "peerd/ctl/setup/proxies.h"

#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "digest/util/path.h"
#include "plugin/nginx/setup/setup.h"
#include "plugin/setup/process.h"
#include "plugin/squid/setup/setup.h"
#include "plugin/varnish/setup/setup.h"

static const proxy_setup *const kinds[] = {&squid_setup, &nginx_setup, &varnish_setup};

static const proxy_setup *kind_at(size_t i)
{
    return kinds[i]->as_installed ? kinds[i]->as_installed() : kinds[i];
}

const proxy_setup *proxy_kind_named(const char *name)
{
    for (size_t i = 0; i < COUNT_OF(kinds); i++)
        if (strcmp(kinds[i]->name, name) == 0)
            return kind_at(i);
    return NULL;
}

/* An nginx that only terminates TLS for a Varnish is not the cache. */
static bool is_running_a_cache(const proxy_setup *kind)
{
    found_proxy proxy;
    cd_error err = {0};
    const bool is_read = proxy_survey_running(&proxy, kind, &err);
    const bool is_running = proxy.site.is_running;
    proxy_free(&proxy);
    return is_running && (is_read || err.code != CD_UNSUPPORTED);
}

const proxy_setup *proxy_kind_detect(cd_error *err)
{
    const proxy_setup *installed[COUNT_OF(kinds)];
    size_t count = 0;
    for (size_t i = 0; i < COUNT_OF(kinds); i++)
        if (process_find(kind_at(i)->program, NULL))
            installed[count++] = kind_at(i);
    if (count == 0) {
        cd_error_set(err, CD_INVALID, "there is no squid, nginx or varnishd on this host");
        return NULL;
    }
    if (count == 1)
        return installed[0];

    const proxy_setup *found = NULL;
    size_t running = 0;
    for (size_t i = 0; i < count; i++) {
        if (is_running_a_cache(installed[i])) {
            found = installed[i];
            running++;
        }
    }
    if (running == 1)
        return found;
    cd_error_set(err, CD_INVALID,
                 "several proxies are installed, and %s running a cache; name the one to peer, as "
                 "in `digestctl setup %s`",
                 running ? "more than one is" : "none is", (found ? found : installed[0])->name);
    return NULL;
}

static bool locate_conf(found_proxy *proxy, const char *given, cd_error *err)
{
    const service_command *command = &proxy->site.command;
    const char *named = service_command_option(command, proxy->kind->conf_letter, &(size_t){0});
    const char *conf = given ? given : named ? named : proxy->kind->default_conf;
    full_path absolute;
    path_make_absolute(conf, &absolute);
    snprintf(proxy->site.conf.text, sizeof proxy->site.conf.text, "%.*s", PATH_MAX - 1,
             absolute.text);
    const bool is_clear = named ? named[0] == '/' && !strchr(named, '$') : !command->has_variables;
    if (!given && !is_clear)
        return CD_FAIL(err, CD_INVALID,
                       "%s:%ju: this command line does not show %s's configuration file; name it "
                       "with --proxy-config",
                       command->file.text,
                       (uintmax_t)(command->lines.first ? command->lines.first : 1),
                       proxy->kind->title);
    if (access(conf, F_OK) != 0)
        return CD_FAIL(err, CD_IO, "there is no %s; name %s's configuration with --proxy-config",
                       conf, proxy->kind->title);
    return true;
}

/* The proxy is surveyed whatever fails first, so that an undo can still reload it. */
bool proxy_survey(found_proxy *proxy, const proxy_setup *kind, const char *conf, cd_error *err)
{
    *proxy = (found_proxy){.kind = kind, .is_named = conf != NULL};
    cd_error later;
    bool ok =
        service_command_read(proxy_service(kind), kind->init_arguments, &proxy->site.command, err);
    ok &= locate_conf(proxy, conf, ok ? err : &later);
    ok &= kind->survey(&proxy->site, ok ? err : &later);
    return ok;
}

static bool is_same_file(const char *a, const char *b)
{
    struct stat first;
    struct stat second;
    return stat(a, &first) == 0 && stat(b, &second) == 0 && first.st_dev == second.st_dev &&
           first.st_ino == second.st_ino;
}

static bool choose_instance(found_proxy *proxy, const text_list *running, cd_error *err)
{
    const proxy_setup *kind = proxy->kind;
    const char *other = NULL;
    size_t others = 0;
    for (size_t i = 0; i < running->count; i++) {
        const char *conf = running->items[i];
        if (conf[0] == '/' && access(conf, F_OK) == 0 &&
            !is_same_file(conf, proxy->site.conf.text)) {
            other = conf;
            others++;
        }
    }
    if (others == 0)
        return true;
    if (others > 1 || proxy->site.is_running)
        return CD_FAIL(err, CD_INVALID,
                       "more than one %s is running; name the one to peer, with `--proxy-config "
                       "%.150s` or `--proxy-config %.150s`",
                       kind->title, other, proxy->site.is_running ? proxy->site.conf.text : "FILE");
    proxy_free(proxy);
    return proxy_survey(proxy, kind, other, err);
}

bool proxy_survey_running(found_proxy *proxy, const proxy_setup *kind, cd_error *err)
{
    cd_error of_service;
    const bool is_read = proxy_survey(proxy, kind, NULL, &of_service);
    text_list running = {0};
    bool ok = !kind->has_instances ||
              process_list_option(kind->program, kind->conf_letter, &running) ||
              CD_FAIL_MEMORY(err);
    if (ok)
        ok = choose_instance(proxy, &running, err);
    text_list_free(&running);
    if (!ok || is_read || proxy->is_named)
        return ok;
    *err = of_service;
    return false;
}

void proxy_free(found_proxy *proxy)
{
    service_command_free(&proxy->site.command);
    text_list_free(&proxy->site.readable);
    text_list_free(&proxy->site.writable);
    free(proxy->site.details);
    proxy->site.details = NULL;
}
