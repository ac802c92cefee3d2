#include "peerd/ctl/setup/setup.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "peerd/ctl/setup/install.h"
#include "peerd/ctl/setup/next_node.h"
#include "peerd/ctl/setup/questions.h"
#include "peerd/ctl/setup/undo.h"

#define LOCK "/run/cabdigest-setup.lock"

int setup_lock(bool waits, cd_error *err)
{
    const int fd = open(LOCK, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    if (fd < 0) {
        cd_error_set(err, CD_IO, "cannot open " LOCK ": %s", strerror(errno));
        return -1;
    }
    if (flock(fd, waits ? LOCK_EX : LOCK_EX | LOCK_NB) == 0)
        return fd;
    cd_error_set(err, CD_IO, "cannot lock " LOCK ": %s", strerror(errno));
    close(fd);
    return -1;
}

static bool needs_restart(const setup_plan *plan)
{
    return plan->proxy.site.is_running && changes_need_restart(&plan->of_proxy);
}

static bool decide_restart(setup_plan *plan, cd_error *err)
{
    const setup_request *request = plan->request;
    plan->restarts = needs_restart(plan) && !request->no_restart;
    if (!plan->restarts || request->yes)
        return true;
    if (ask_to_restart(plan->proxy.kind->title))
        return true;
    return CD_FAIL(
        err, CD_INVALID,
        "nothing was changed; give --yes to restart %s, or --no-restart to do that later",
        plan->proxy.kind->title);
}

static bool show_dry_run(const setup_plan *plan, cd_error *err)
{
    if (!changes_print_diffs(&plan->of_peerd, err))
        return false;
    if (!changes_print_diffs(&plan->of_proxy, err))
        return false;
    if (needs_restart(plan))
        printf("%s would have to restart, which empties its cache.\n", plan->proxy.kind->title);
    puts("This was a dry run.");
    return true;
}

/* An interrupt waits until the files are all new or all old. */
static bool carry_out(setup_plan *plan, cd_error *err)
{
    sigset_t held;
    sigset_t before;
    sigemptyset(&held);
    static const int signals[] = {SIGINT, SIGTERM, SIGHUP, SIGPIPE};
    for (size_t i = 0; i < COUNT_OF(signals); i++)
        sigaddset(&held, signals[i]);
    sigprocmask(SIG_BLOCK, &held, &before);
    bool ok;
    if (plan->request->undo)
        ok = undo(plan, err);
    else
        ok = install(plan, err);
    sigprocmask(SIG_SETMASK, &before, NULL);
    return ok;
}

static void describe_next_steps(const setup_plan *plan, cd_buf *out)
{
    const char *title = plan->proxy.kind->title;
    if (needs_restart(plan) && !plan->restarts)
        cd_buf_printf(out, "%s's port for siblings stays until it is next restarted.\n", title);
    if (plan->request->undo)
        return;
    if (!plan->proxy.site.is_running)
        cd_buf_printf(out, "%s is not running as a service. It will peer once it is started.\n",
                      title);
    describe_next_node(plan, out);
}

static bool make_plan(setup_plan *plan, cd_error *err)
{
    if (plan->request->undo)
        return plan_undo(plan, err);
    if (plan_setup(plan, err))
        return true;
    if (plan->proxy.kind)
        printf("Nothing was changed. Correct what follows, or set %s up by hand:\n%s",
               plan->proxy.kind->title, plan->proxy.kind->manual_steps);
    return false;
}

static bool run(setup_plan *plan, setup_result *result, cd_error *err)
{
    const setup_request *request = plan->request;
    if (!record_load(&plan->record, err))
        return false;
    if (request->undo && !plan->record.json) {
        puts("Nothing is set up here, so there is nothing to undo.");
        return true;
    }
    if (!make_plan(plan, err))
        return false;
    if (!changes_are_needed(&plan->of_peerd) && !changes_are_needed(&plan->of_proxy))
        puts("No file needs to change.");
    if (request->dry_run)
        return show_dry_run(plan, err);
    if (!decide_restart(plan, err))
        return false;
    changes_print_summary(&plan->of_peerd);
    changes_print_summary(&plan->of_proxy);
    if (!carry_out(plan, err))
        return false;
    describe_next_steps(plan, &result->next_steps);
    snprintf(result->socket_path.text, sizeof result->socket_path.text, "%.*s", PATH_MAX - 1,
             plan->site.socket.text);
    return true;
}

static void plan_free(setup_plan *plan)
{
    offline_site_free(&plan->site);
    config_free(&plan->config);
    settings_free(&plan->settings);
    changes_free(&plan->of_proxy);
    changes_free(&plan->of_peerd);
    proxy_free(&plan->proxy);
    record_free(&plan->record);
    free(plan);
}

static bool run_new_plan(const setup_request *request, setup_result *result, cd_error *err)
{
    setup_plan *plan = calloc(1, sizeof *plan);
    if (!plan)
        return CD_FAIL_MEMORY(err);
    plan->request = request;
    const bool ok = run(plan, result, err);
    plan_free(plan);
    return ok;
}

bool setup_run(const setup_request *request, setup_result *result, cd_error *err)
{
    *result = (setup_result){0};
    if (request->dry_run)
        return run_new_plan(request, result, err);
    if (geteuid() != 0)
        return CD_FAIL(err, CD_IO, "setup changes the system's files, so run it as root");
    umask(022);
    const int lock = setup_lock(true, err);
    if (lock < 0)
        return false;
    const bool ok = run_new_plan(request, result, err);
    close(lock);
    return ok;
}
