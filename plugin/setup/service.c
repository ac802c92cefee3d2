#include "plugin/setup/service.h"

#include <stdio.h>
#include <unistd.h>

#include "plugin/setup/process.h"

bool systemd_is_running(void)
{
    return access("/run/systemd/system", F_OK) == 0;
}

static bool succeeds(const char *const *words)
{
    cd_buf output = {0};
    const int status = process_run(words, slice_of(""), &output);
    cd_buf_free(&output);
    return status == 0;
}

static file_path init_script(const char *name)
{
    return path_beside("/etc/init.d/", slice_of(name));
}

bool service_is_active(const char *name)
{
    if (systemd_is_running())
        return succeeds((const char *[]){"systemctl", "is-active", name, NULL});
    const file_path script = init_script(name);
    return succeeds((const char *[]){script.text, "status", NULL});
}

bool service_is_enabled(const char *name)
{
    if (systemd_is_running())
        return succeeds((const char *[]){"systemctl", "is-enabled", name, NULL});
    return access(init_script(name).text, X_OK) == 0;
}

bool service_control(const char *name, const char *action, cd_error *err)
{
    if (systemd_is_running())
        return process_check((const char *[]){"systemctl", action, name, NULL}, err);
    const file_path script = init_script(name);
    if (strcmp(action, "restart") != 0)
        return process_check((const char *[]){script.text, action, NULL}, err);
    /* The `restart` of Debian's script for Varnish fails while Varnish has its ports. */
    if (!process_check((const char *[]){script.text, "stop", NULL}, err))
        return false;
    return process_check((const char *[]){script.text, "start", NULL}, err);
}

bool service_enable(const char *name, bool enabled, cd_error *err)
{
    if (systemd_is_running() && service_is_enabled(name) == enabled)
        return true;
    if (systemd_is_running())
        return service_control(name, enabled ? "enable" : "disable", err);
    if (!process_find("update-rc.d", NULL))
        return true;
    return process_check(
        (const char *[]){"update-rc.d", "-f", name, enabled ? "defaults" : "remove", NULL}, err);
}

bool services_refresh(cd_error *err)
{
    if (!systemd_is_running())
        return true;
    return process_check((const char *[]){"systemctl", "daemon-reload", NULL}, err);
}

void put_unit_word(cd_buf *out, const char *word, bool in_command)
{
    const char *quote = strpbrk(word, " \t\"'\\;") ? "\"" : "";
    cd_buf_puts(out, quote);
    for (const char *c = word; *c; c++) {
        if (*c == '"' || *c == '\\')
            cd_buf_puts(out, "\\");
        if (*c == '%' || (*c == '$' && in_command))
            cd_buf_printf(out, "%c", *c);
        cd_buf_printf(out, "%c", *c);
    }
    cd_buf_puts(out, quote);
}
