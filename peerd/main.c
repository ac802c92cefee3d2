/* peerd: publishes a proxy's cache digest, and follows those of its siblings. */
#include <signal.h>
#include <sys/resource.h>

#include "digest/util/program.h"
#include "peerd/config/guard.h"
#include "peerd/http/server.h"
#include "peerd/http/tls.h"
#include "peerd/mesh/mesh.h"
#include "peerd/notify.h"
#include "peerd/socket/control.h"
#include "peerd/state/state.h"

static void on_signal(uv_signal_t *handle, int number)
{
    cd_error err;
    if (number == SIGHUP) {
        node_reload(handle->data, &err); /* which logs its own outcome */
        return;
    }
    log_say(LOG_LEVEL_INFO, "stopping on %s", number == SIGTERM ? "SIGTERM" : "SIGINT");
    notify_supervisor("STOPPING=1");
    uv_stop(handle->loop);
}

/* Nothing is answered until the loop runs, and by then the state and the feeds have loaded. */
static bool start(node *n, cd_error *err)
{
    return node_open(n, err) && (!n->config.state_dir || (n->state = state_start(n, err))) &&
           (n->server = server_start(n, err)) && (n->mesh = mesh_start(n, err)) &&
           node_start_feeds(n, err) && (n->control = control_start(n, err));
}

static void stop(node *n)
{
    control_stop(n->control);
    node_stop_feeds(n);
    mesh_stop(n->mesh);
    server_stop(n->server);
    state_stop(n->state);
    node_close(n);
}

static void prepare_process(void)
{
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN); /* a limit on file size is one more kind of full disk */
    struct rlimit files;
    if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
        files.rlim_cur = files.rlim_max;
        setrlimit(RLIMIT_NOFILE, &files);
    }
}

static int serve(node *n)
{
    static const int signals[] = {SIGTERM, SIGINT, SIGHUP};
    uv_signal_t handles[COUNT_OF(signals)];
    cd_error err;
    const int status = uv_loop_init(&n->loop);
    if (status != 0) {
        cd_error_set(&err, CD_IO, "cannot start the event loop: %s", uv_strerror(status));
        return program_fail(&err);
    }
    prepare_process();
    for (size_t i = 0; i < COUNT_OF(handles); i++) {
        handles[i].data = n;
        uv_signal_init(&n->loop, &handles[i]);
        uv_signal_start(&handles[i], on_signal, signals[i]);
    }

    const bool started = start(n, &err);
    if (started) {
        log_say(LOG_LEVEL_INFO, "%s is serving on %s and %s", n->site.name,
                endpoint_text(&n->site.listen).text, n->site.socket_path);
        notify_supervisor("READY=1");
        uv_run(&n->loop, UV_RUN_DEFAULT);
    }
    stop(n);

    for (size_t i = 0; i < COUNT_OF(handles); i++)
        uv_close((uv_handle_t *)&handles[i], NULL);
    uv_run(&n->loop, UV_RUN_DEFAULT); /* until every handle has closed */
    uv_loop_close(&n->loop);
    return started ? 0 : program_fail(&err);
}

static int check(const config *c)
{
    cd_error err;
    tls_files tls;
    const bool ok = tls_load(c, &tls, &err);
    tls_free(&tls);
    if (!ok)
        return program_fail(&err);
    puts("The settings are valid.");
    return program_finish();
}

static int run(node *n)
{
    cd_error err;
    if (n->config.version)
        return program_version();
    if (n->config.help) {
        config_print_help(stdout);
        return program_finish();
    }
    if (!guard_prepare(&n->config, &n->config.live, &err))
        return program_fail(&err);
    return n->config.check ? check(&n->config) : serve(n);
}

int main(int argc, char **argv)
{
    node n = {.argc = argc, .argv = argv};
    cd_error err;
    bool misused;
    int status;
    if (config_load(&n.config, argc, argv, &misused, &err))
        status = run(&n);
    else
        status = misused ? program_misused(&err) : program_fail(&err);
    config_free(&n.config);
    return status;
}
