/* digestctl reload, which also says what a reload alone cannot put into effect. */
#include <errno.h>

#include "peerd/ctl/ctl.h"
#include "peerd/ctl/link.h"

/* The generated configuration of each proxy that feeds this peerd, by the proxy's name. */
static json_t *proxy_configs(const char *socket_path, const json_t *status)
{
    json_t *configs = json_object();
    const char *proxy;
    const json_t *feed;
    json_object_foreach (json_object_get(status, "feeds"), proxy, feed) {
        cd_error ignored;
        json_t *text = link_query(socket_path, "config", proxy, &ignored);
        json_object_set_new(configs, proxy, text ? text : json_null());
    }
    return configs;
}

static void report_changes(const char *socket_path, json_t *configs_before)
{
    cd_error ignored;
    json_t *status = link_query(socket_path, "status", "", &ignored);
    size_t i;
    const json_t *value;
    json_array_foreach (json_object_get(status, "needs_restart"), i, value)
        fprintf(stderr, "%s: %s has changed, but takes effect only when peerd restarts\n",
                program_invocation_short_name, json_string_value(value));

    json_t *configs = proxy_configs(socket_path, status);
    const char *proxy;
    json_object_foreach (configs, proxy, value)
        if (!json_equal(value, json_object_get(configs_before, proxy)))
            fprintf(stderr,
                    "%s: the proxy needs new configuration: apply `digestctl config %s` again, "
                    "and reload the proxy, unless `digestctl follow` does that here\n",
                    program_invocation_short_name, proxy);
    json_decref(configs);
    json_decref(status);
}

bool ctl_reload(const invocation *call, cd_error *err)
{
    json_t *status = link_query(call->socket_path, "status", "", err);
    if (!status)
        return false;
    json_t *configs = proxy_configs(call->socket_path, status);
    const bool ok = ctl_admin(call, err);
    if (ok)
        report_changes(call->socket_path, configs);
    json_decref(configs);
    json_decref(status);
    return ok;
}
