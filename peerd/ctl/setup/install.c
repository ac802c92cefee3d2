#include "peerd/ctl/setup/install.h"

#include "digest/util/program.h"
#include "peerd/ctl/setup/services.h"
#include "plugin/setup/process.h"

enum { POLL_MS = 50, LISTEN_TIMEOUT_MS = 60000 };

/* How far it got, and so what a failure must take back. */
typedef enum progress { FILES_WRITTEN, PEERD_TOUCHED, PROXY_TOUCHED } progress;

static bool check(const setup_plan *plan, cd_error *err)
{
    file_path peerd;
    if (!find_own_program("peerd", &peerd, err))
        return false;
    if (!access_check(&plan->config, &plan->user, err))
        return false;
    if (!process_check((const char *[]){peerd.text, "-c", plan->config.file, "--check", NULL}, err))
        return false;
    if (!plan->proxy.kind->check(&plan->proxy.site, err))
        return false;
    printf("peerd and %s accept the configuration.\n", plan->proxy.kind->title);
    return true;
}

bool activate_proxy(const setup_plan *plan, cd_error *err)
{
    const proxy_setup *kind = plan->proxy.kind;
    if (!plan->proxy.site.is_running || !changes_are_needed(&plan->of_proxy))
        return true;
    printf("%s %s.\n", plan->restarts ? "Restarting" : "Reloading", kind->title);
    if (plan->restarts)
        return service_control(proxy_service(kind), "restart", err);
    return kind->reload(&plan->proxy.site, err);
}

/* A signal has no reply, so the open port is the sign that the proxy took the configuration. */
static bool wait_for_sibling_port(const setup_plan *plan, cd_error *err)
{
    const proxy_setup *kind = plan->proxy.kind;
    const bool has_nobody_to_serve = kind->lists_siblings && plan->site.siblings.count == 0;
    if (!plan->proxy.site.is_running || !changes_are_needed(&plan->of_proxy) || has_nobody_to_serve)
        return true;
    for (unsigned waited_ms = 0; waited_ms < LISTEN_TIMEOUT_MS; waited_ms += POLL_MS) {
        if (!port_is_free(plan->ports.proxy, SOCK_STREAM))
            return true;
        sleep_ms(POLL_MS);
    }
    return CD_FAIL(err, CD_IO, "%s has not opened port %u; its error log should say why",
                   kind->title, plan->ports.proxy);
}

static bool start_peerd(const setup_plan *plan, const record_facts *before, cd_error *err)
{
    if (!services_refresh(err))
        return false;
    if (before->was_running && !changes_are_needed(&plan->of_peerd))
        return true;
    printf("Starting peerd as %s.\n", plan->user.user);
    return peerd_service_restart(plan->site.socket.text, err);
}

static bool go_forward(const setup_plan *plan, const record_facts *before, progress *reached,
                       cd_error *err)
{
    *reached = FILES_WRITTEN;
    if (!changes_apply(&plan->of_peerd, err))
        return false;
    if (!changes_apply(&plan->of_proxy, err))
        return false;
    if (!check(plan, err))
        return false;
    *reached = PEERD_TOUCHED;
    if (!start_peerd(plan, before, err))
        return false;
    if (!before->was_enabled) {
        if (!service_enable("peerd", true, err))
            return false;
    }
    *reached = PROXY_TOUCHED;
    if (!activate_proxy(plan, err))
        return false;
    return wait_for_sibling_port(plan, err);
}

static void report(bool ok, const cd_error *err)
{
    if (!ok)
        program_fail(err);
}

/* Each step is tried whatever the last did. The record stays if a file could not be put back. */
static void go_back(const setup_plan *plan, const record_facts *before, progress reached)
{
    cd_error err;
    if (reached >= PEERD_TOUCHED)
        report(peerd_service_stop(&err), &err);
    if (reached >= PEERD_TOUCHED && !before->was_enabled)
        report(service_enable("peerd", false, &err), &err);
    bool is_restored = changes_revert(&plan->of_proxy);
    is_restored &= changes_revert(&plan->of_peerd);
    if (reached >= PEERD_TOUCHED)
        report(services_refresh(&err), &err);
    if (reached >= PEERD_TOUCHED && before->was_running)
        report(service_control("peerd", "start", &err), &err);
    if (reached >= PROXY_TOUCHED)
        report(activate_proxy(plan, &err), &err);
    if (!is_restored)
        return;
    record_revert(&plan->record);
    printf("Every file is as it was%s.\n",
           reached < PROXY_TOUCHED ? ", and the proxy has not been touched" : "");
}

bool install(setup_plan *plan, cd_error *err)
{
    const record_facts before = {
        .proxy = plan->proxy.kind->name,
        .proxy_config = plan->proxy.is_named ? plan->proxy.site.conf.text : NULL,
        .config = plan->config.file,
        .was_enabled = service_is_enabled("peerd"),
        .was_running = service_is_active("peerd"),
    };
    const bool is_done =
        !changes_are_needed(&plan->of_peerd) && !changes_are_needed(&plan->of_proxy);
    if (is_done && before.was_running && before.was_enabled)
        return true;
    if (!record_save(&plan->record, &before, &plan->of_peerd, &plan->of_proxy, err)) {
        record_revert(&plan->record);
        return false;
    }
    progress reached;
    if (go_forward(plan, &before, &reached, err))
        return true;
    go_back(plan, &before, reached);
    return false;
}
