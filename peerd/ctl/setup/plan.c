#include "peerd/ctl/setup/plan.h"

#include <stdlib.h>

#include "digest/util/log.h"
#include "peerd/ctl/setup/questions.h"
#include "peerd/ctl/setup/services.h"
#include "plugin/setup/process.h"

static const char *const recommended[][2] = {
    {"strategy", "cab-fp"},    {"collapse", "5"},          {"keep", "always"},
    {"purge-siblings", "yes"}, {"packet-overhead", "104"}, {"state-dir", DEFAULT_STATE_DIR},
    {"on-empty", "flush"},
};

const char *plan_recommended(const char *key)
{
    for (size_t i = 0; i < COUNT_OF(recommended); i++)
        if (strcmp(recommended[i][0], key) == 0)
            return recommended[i][1];
    return NULL;
}

/* A later run may leave out what the first was given, but may not change it. */
static bool settle(const char *what, const char *given, const char *recorded, bool is_set_up,
                   const char **value, cd_error *err)
{
    *value = is_set_up ? recorded : given;
    if (!is_set_up || !given || (recorded && strcmp(given, recorded) == 0))
        return true;
    return CD_FAIL(err, CD_INVALID,
                   "this host is set up with another %s; run `digestctl setup --undo` first", what);
}

static const char *absolute(const char *path, full_path *out)
{
    if (!path)
        return NULL;
    path_make_absolute(path, out);
    return out->text;
}

static bool find_proxy_and_files(setup_plan *plan, cd_error *err)
{
    const setup_request *request = plan->request;
    const record_facts facts = record_get_facts(&plan->record);
    const bool is_set_up = facts.proxy != NULL;
    full_path given;
    const char *value;
    if (!settle("--config", absolute(request->config, &given), facts.config, is_set_up, &value,
                err))
        return false;
    absolute(value ? value : setup_default_config(), &plan->config_file);
    if (!check_path_fits(plan->config_file.text, "", "a service", err))
        return false;

    if (!settle("proxy", request->proxy, facts.proxy, is_set_up, &value, err))
        return false;
    const proxy_setup *kind;
    if (value)
        kind = proxy_kind_named(value);
    else
        kind = proxy_kind_detect(err);
    if (!kind && value)
        return CD_FAIL(err, CD_INVALID, "\"%s\" is not squid, nginx or varnish", value);
    if (!kind)
        return false;
    if (!process_find(kind->program, NULL))
        return CD_FAIL(err, CD_INVALID, "there is no %s on this host", kind->program);

    if (!settle("--proxy-config", absolute(request->proxy_config, &given), facts.proxy_config,
                is_set_up, &value, err))
        return false;
    if (!value && !is_set_up)
        return proxy_survey_running(&plan->proxy, kind, err);
    return proxy_survey(&plan->proxy, kind, value, err);
}

/* The earlier block does not show whether `keep = hot` was a choice or that release's default. */
static void replace_earlier_defaults(setting_list *settings)
{
    const setting *keep = settings_find(settings, "keep");
    if (!settings->has_earlier_defaults || !keep || keep->source != FROM_SETUP ||
        strcmp(keep->value, "hot") != 0)
        return;
    settings_set(settings, "keep", plan_recommended("keep"), FROM_SETUP);
    printf("keep = hot was the earlier default, and becomes keep = %s. To have it back, give "
           "--keep hot.\n",
           plan_recommended("keep"));
}

static void choose_on_empty(setup_plan *plan)
{
    const setup_request *request = plan->request;
    if (request->yes || request->dry_run || settings_find(&plan->settings, "on-empty"))
        return;
    const char *answer = ask_on_empty(plan->proxy.kind->title);
    if (answer)
        settings_set(&plan->settings, "on-empty", answer, FROM_SETUP);
}

static bool plan_settings(setup_plan *plan, cd_error *err)
{
    setting_list *settings = &plan->settings;
    file_change *file = changes_open(&plan->of_peerd, plan->config_file.text, FILE_EDITED, err);
    if (!file)
        return false;
    if (!settings_read(settings, file, err))
        return false;
    const node_ports in_use = ports_in_use(settings, &plan->proxy);
    settings_apply_flags(settings, &plan->request->settings);
    if (!ports_choose(settings, &plan->proxy, in_use, &plan->ports, &plan->own_host, err))
        return false;
    if (!ports_choose_tls(settings, &plan->proxy, !plan->record.json, err))
        return false;

    const file_path secret_file = path_beside(plan->config_file.text, slice_of("peerd.secret"));
    secrets known;
    if (!access_plan_secret(settings, &plan->user, secret_file.text, &plan->of_peerd, &known, err))
        return false;
    replace_earlier_defaults(settings);
    choose_on_empty(plan);
    for (size_t i = 0; i < COUNT_OF(recommended); i++)
        settings_suggest(settings, recommended[i][0], recommended[i][1]);
    if (plan->proxy.kind->recommend)
        plan->proxy.kind->recommend(&plan->proxy.site, settings_suggest, settings);
    if (!settings_write(settings, err))
        return false;
    if (!settings_to_config(settings, &plan->config, err))
        return false;
    plan->config.live.secrets = known;
    plan->config.file = strdup(plan->config_file.text);
    if (!plan->config.file)
        return CD_FAIL_MEMORY(err);
    return true;
}

static bool plan_proxy(setup_plan *plan, cd_error *err)
{
    size_t index;
    if (!find_config_plugin(plan->proxy.kind->name, &index, err))
        return false;
    if (!offline_site_make(&plan->config, &plan->site, err))
        return false;
    if (plan->site.dns_error.code != CD_OK)
        log_say(LOG_LEVEL_WARNING, "%s; its siblings will be added when it resolves",
                plan->site.dns_error.text);
    const proxy_plan part = {&plan->proxy.site, plan->ports, &plan->site.site,
                             plan->config.plugin_settings[index], &plan->of_proxy};
    return plan->proxy.kind->plan(&part, err);
}

static unsigned hiding_of_proxy(const setup_plan *plan)
{
    const proxy_site *proxy = &plan->proxy.site;
    unsigned hiding = sandbox_hiding(proxy->conf.text);
    for (size_t i = 0; i < proxy->readable.count; i++)
        hiding |= sandbox_hiding(proxy->readable.items[i]);
    for (size_t i = 0; i < proxy->writable.count; i++)
        hiding |= sandbox_hiding(proxy->writable.items[i]);
    for (size_t i = 0; i < plan->settings.count; i++) {
        const setting *s = &plan->settings.items[i];
        if (s->value && s->value[0] == '/' &&
            slice_starts(slice_of(s->key), plan->proxy.kind->name))
            hiding |= sandbox_hiding(s->value);
    }
    return hiding;
}

bool plan_setup(setup_plan *plan, cd_error *err)
{
    if (!find_proxy_and_files(plan, err))
        return false;
    printf("Found %s, configured in %s.\n", plan->proxy.kind->title, plan->proxy.site.conf.text);
    if (!account_of_proxy(&plan->proxy.site, &plan->user, err))
        return false;
    if (!plan_settings(plan, err))
        return false;
    if (!plan_proxy(plan, err))
        return false;
    const service_plan services = {&plan->config, &plan->user, &plan->proxy.site.writable,
                                   hiding_of_proxy(plan), plan->proxy.kind->lists_siblings};
    return services_plan(&services, &plan->of_peerd, err);
}
