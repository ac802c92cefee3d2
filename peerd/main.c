/* peerd: publishes a proxy's cache digest, and follows those of its siblings. */
#include <signal.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include "digest/util/program.h"
#include "peerd/config/validate.h"
#include "peerd/http/tls.h"
#include "peerd/notify.h"
#include "peerd/parts.h"
#include "peerd/state/writer.h"

static void on_signal(uv_signal_t *handle, int number)
{
    cd_error err;
    if (number == SIGHUP) {
        reload_settings(handle->data, &err);
        return;
    }
    log_say(LOG_LEVEL_INFO, "stopping on %s", number == SIGTERM ? "SIGTERM" : "SIGINT");
    notify_supervisor("STOPPING=1");
    uv_stop(handle->loop);
}

/* 0 if there is no state. */
static uint64_t state_saved_s(const char *dir)
{
    full_path file;
    struct stat info;
    snprintf(file.text, sizeof file.text, "%s/" STATE_FILE, dir);
    return stat(file.text, &info) == 0 ? (uint64_t)info.st_mtime : 0;
}

/* Nothing is answered until the loop runs, and by then the state and the feeds have loaded. */
static bool start(parts *p, cd_error *err)
{
    const config *c = &p->config;
    if (!path_make_absolute(c->socket_path, &p->socket_path))
        return CD_FAIL(err, CD_IO,
                       "cannot tell the working directory; give the socket's full path");
    p->site = config_site(c, p->socket_path.text);

    p->mesh = mesh_start(&p->loop, c, &p->site, err);
    if (!p->mesh)
        return false;
    if (!node_open(&p->node, &p->loop, c, p->mesh, err))
        return false;
    cd_publisher_set_packet_overhead(p->node.publisher, (uint32_t)c->live.packet_overhead_bytes,
                                     NULL);
    cd_publisher_set_readers(p->node.publisher, (uint32_t)p->site.sibling_count);
    p->purges = purge_service_start(&p->node, &p->feeds, err);
    if (!p->purges)
        return false;
    if (c->state_dir) {
        p->site.state_saved_s = state_saved_s(c->state_dir);
        p->state = state_start(&p->node, err);
        if (!p->state)
            return false;
        savings_file_start(&p->savings_file, &p->node);
    }
    status_init(&p->status, &p->node, &p->feeds, p->state);

    /* The ports are bound before the feeds start, since the feeds need our address. */
    p->server = server_start(&(http_services){&p->node, &p->feeds, &p->status}, err);
    if (!p->server)
        return false;
    server_use_purges(p->server, p->purges);
    p->site.plain = server_plain_endpoint(p->server);
    const uint64_t epoch = cd_publisher_describe(p->node.publisher).stamp.epoch;
    mesh_set_identity(p->mesh, epoch, server_address(p->server));
    if (!feeds_start(&p->feeds, &p->node, &p->site, err))
        return false;
    p->leases = lease_service_start(&p->node, &p->feeds, err);
    if (!p->leases)
        return false;
    server_use_leases(p->server, p->leases);
    why_start(&p->why, &p->node, &p->feeds);
    p->drain = drain_service_start(&p->node, &p->feeds, p->leases, err);
    if (!p->drain)
        return false;

    status_add_metrics(&p->status, lease_service_metrics, p->leases);
    status_add_metrics(&p->status, purge_service_metrics, p->purges);
    status_add_metrics(&p->status, drain_service_metrics, p->drain);
    status_add_metrics(&p->status, server_metrics, p->server);
    status_add_metrics(&p->status, reload_metrics, p);
    p->status.diagnose = purge_service_diagnose;
    p->status.diagnose_context = p->purges;
    p->control = control_start(&(socket_services){&p->node, &p->feeds, &p->status, reload_settings,
                                                  p, p->leases, p->purges, p->drain, &p->why},
                               err);
    return p->control != NULL;
}

/* Also after a start that failed half way. Fails if the state could not be saved. */
static bool stop(parts *p, cd_error *err)
{
    control_stop(p->control);
    drain_service_stop(p->drain);
    if (p->server)
        server_use_leases(p->server, NULL);
    why_stop(&p->why);
    lease_service_stop(p->leases);
    feeds_stop(&p->feeds);
    server_stop(p->server);
    status_free(&p->status);
    savings_file_stop(&p->savings_file);
    const bool saved = state_stop(p->state, err);
    purge_service_stop(p->purges);
    node_close(&p->node);
    mesh_stop(p->mesh);
    return saved;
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

static int serve(parts *p)
{
    static const int signals[] = {SIGTERM, SIGINT, SIGHUP};
    uv_signal_t handles[COUNT_OF(signals)];
    cd_error err;
    const int status = uv_loop_init(&p->loop);
    if (status != 0) {
        cd_error_set(&err, CD_IO, "cannot start the event loop: %s", uv_strerror(status));
        return program_fail(&err);
    }
    prepare_process();
    for (size_t i = 0; i < COUNT_OF(handles); i++) {
        handles[i].data = p;
        uv_signal_init(&p->loop, &handles[i]);
        uv_signal_start(&handles[i], on_signal, signals[i]);
    }

    const bool started = start(p, &err);
    if (started) {
        log_say(LOG_LEVEL_INFO, "%s is serving on %s and %s", p->site.name,
                endpoint_text(&p->site.listen).text, p->site.socket_path);
        notify_supervisor("READY=1");
        tick_start(p);
        uv_run(&p->loop, UV_RUN_DEFAULT);
        tick_stop(p);
    }
    const bool saved = stop(p, started ? &err : NULL);

    for (size_t i = 0; i < COUNT_OF(handles); i++)
        uv_close((uv_handle_t *)&handles[i], NULL);
    uv_run(&p->loop, UV_RUN_DEFAULT); /* until every handle has closed */
    uv_loop_close(&p->loop);
    if (!started || !saved)
        return program_fail(&err);
    return 0;
}

static int check(const config *c)
{
    cd_error err;
    if (!config_check_directories(c, &err))
        return program_fail(&err);
    tls_files tls;
    const bool ok = tls_load(c, &tls, &err);
    tls_free(&tls);
    if (!ok)
        return program_fail(&err);
    puts("The settings are valid.");
    return program_finish();
}

static int run(parts *p)
{
    cd_error err;
    if (p->config.version)
        return program_version();
    if (p->config.help) {
        config_print_help(stdout);
        return program_finish();
    }
    if (!config_validate(&p->config, &p->config.live, &err))
        return program_fail(&err);
    if (p->config.check)
        return check(&p->config);
    return serve(p);
}

int main(int argc, char **argv)
{
    parts p = {.argc = argc, .argv = argv};
    cd_error err;
    bool misused;
    int status;
    if (config_load(&p.config, argc, argv, &misused, &err))
        status = run(&p);
    else if (misused)
        status = program_misused(&err);
    else
        status = program_fail(&err);
    config_free(&p.config);
    return status;
}
