#include "peerd/ctl/setup/undo.h"

#include "digest/util/program.h"
#include "peerd/ctl/setup/install.h"
#include "peerd/ctl/setup/services.h"
#include "plugin/setup/process.h"

/* The configuration need not be readable now: the undo may be what repairs it. */
bool plan_undo(setup_plan *plan, cd_error *err)
{
    const record_facts facts = record_get_facts(&plan->record);
    const proxy_setup *kind = proxy_kind_named(facts.proxy);
    if (!kind)
        return CD_FAIL(err, CD_INVALID, "the proxy \"%s\" was set up by a later release",
                       facts.proxy);
    if (plan->request->proxy && strcmp(plan->request->proxy, kind->name) != 0)
        return CD_FAIL(err, CD_INVALID, "it is %s that is set up here", kind->name);
    cd_error ignored;
    proxy_survey(&plan->proxy, kind, facts.proxy_config, &ignored);
    plan->proxy.site.is_running &= process_find(kind->program, NULL);
    return record_plan_undo(&plan->record, &plan->of_peerd, &plan->of_proxy, err);
}

/* A stopped proxy has nothing to lose, so its parser is not asked. */
static bool restore_proxy(const setup_plan *plan, cd_error *err)
{
    bool ok = changes_apply(&plan->of_proxy, err);
    if (ok && plan->proxy.site.is_running)
        ok = plan->proxy.kind->check(&plan->proxy.site, err);
    if (!ok) {
        if (changes_revert(&plan->of_proxy))
            puts("Every file is as it was, and the proxy has not been touched.");
        return false;
    }
    if (!services_refresh(err))
        return false;
    return activate_proxy(plan, err);
}

/* After a failure the record stays, and a second undo does what is left. */
bool undo(setup_plan *plan, cd_error *err)
{
    const record_facts facts = record_get_facts(&plan->record);
    if (!restore_proxy(plan, err))
        return false;
    puts("Stopping peerd.");
    if (!peerd_service_stop(err))
        return false;
    if (!facts.was_enabled) {
        if (!service_enable("peerd", false, err))
            return false;
    }
    if (!changes_apply(&plan->of_peerd, err))
        return false;
    if (!services_refresh(err))
        return false;
    if (facts.was_running) {
        if (!service_control("peerd", "start", err))
            program_fail(err);
    }
    if (!record_remove(&plan->record, err))
        return false;
    puts("The setup is undone. peerd's state directory and logs are still there.");
    return true;
}
