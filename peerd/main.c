/* peerd: publishes a proxy's cache digest, and follows those of its siblings. */
#include <signal.h>

#include "digest/util/program.h"
#include "peerd/control.h"
#include "peerd/mesh.h"
#include "peerd/server.h"

static void on_stop_signal(uv_signal_t *handle, int number)
{
    log_say(LOG_LEVEL_INFO, "stopping on %s", number == SIGTERM ? "SIGTERM" : "SIGINT");
    uv_stop(handle->loop);
}

/* Nothing is answered until the loop runs, and by then the feeds have loaded. */
static bool start(node *n, cd_error *err)
{
    return node_open(n, err) && (n->server = server_start(n, err)) &&
           (n->mesh = mesh_start(n, err)) && node_start_feeds(n, err) &&
           (n->control = control_start(n, err));
}

static void stop(node *n)
{
    control_stop(n->control);
    node_stop_feeds(n);
    mesh_stop(n->mesh);
    server_stop(n->server);
    node_close(n);
}

static int serve(node *n)
{
    static const int stop_signals[] = {SIGTERM, SIGINT};
    uv_signal_t handles[COUNT_OF(stop_signals)];
    cd_error err;
    const int status = uv_loop_init(&n->loop);
    if (status != 0) {
        cd_error_set(&err, CD_IO, "cannot start the event loop: %s", uv_strerror(status));
        return program_fail(&err);
    }
    signal(SIGPIPE, SIG_IGN);
    for (size_t i = 0; i < COUNT_OF(handles); i++) {
        uv_signal_init(&n->loop, &handles[i]);
        uv_signal_start(&handles[i], on_stop_signal, stop_signals[i]);
    }

    const bool started = start(n, &err);
    if (started) {
        log_say(LOG_LEVEL_INFO, "%s is serving on %s and %s", n->site.name,
                endpoint_text(&n->site.listen).text, n->site.socket_path);
        uv_run(&n->loop, UV_RUN_DEFAULT);
    }
    stop(n);

    for (size_t i = 0; i < COUNT_OF(handles); i++)
        uv_close((uv_handle_t *)&handles[i], NULL);
    uv_run(&n->loop, UV_RUN_DEFAULT); /* until every handle has closed */
    uv_loop_close(&n->loop);
    return started ? 0 : program_fail(&err);
}

static int run(node *n)
{
    if (n->config.version)
        return program_version();
    if (n->config.help)
        config_print_help(stdout);
    else if (n->config.check)
        puts("The settings are valid.");
    else
        return serve(n);
    return program_finish();
}

int main(int argc, char **argv)
{
    node n = {0};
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
