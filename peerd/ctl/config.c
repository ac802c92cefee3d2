/* digestctl config and follow, which work from peerd's settings and need no running peerd. */
#include <unistd.h>

#include "peerd/ctl/ctl.h"
#include "peerd/ctl/link.h"
#include "peerd/ctl/setup/follow.h"
#include "peerd/ctl/setup/offline_site.h"
#include "peerd/ctl/setup/setup.h"
#include "plugin/client/connect.h"

static const char *config_file_of(const invocation *call)
{
    return call->config_file ? call->config_file : setup_default_config();
}

static json_t *generate(const config *c, const char *proxy, cd_error *err)
{
    size_t index;
    if (!find_config_plugin(proxy, &index, err))
        return NULL;
    offline_site s;
    cd_buf text = {0};
    bool ok = offline_site_make(c, &s, err);
    if (ok && s.dns_error.code != CD_OK && c->live.sibling_names.count > 0) {
        *err = s.dns_error;
        ok = false;
    }
    if (ok)
        ok = plugin_at(index)->write_config(&s.site, c->plugin_settings[index], &text, err);
    json_t *result = ok && !text.failed ? json_text(buf_text(&text)) : NULL;
    if (ok && !result)
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
    cd_buf_free(&text);
    offline_site_free(&s);
    return result;
}

static json_t *generate_from_file(const invocation *call, cd_error *err)
{
    config c;
    json_t *text = NULL;
    if (config_load_file(&c, config_file_of(call), err))
        text = generate(&c, call->operands[0], err);
    config_free(&c);
    return text;
}

/* A running peerd may have flags that the file lacks. Another socket is another peerd's. */
static bool uses_file(const invocation *call)
{
    if (call->config_file)
        return true;
    if (strcmp(call->socket_path, PEERD_DEFAULT_SOCKET) != 0)
        return false;
    peerd_connection link;
    if (!link_open(&link, call->socket_path, NULL))
        return access(config_file_of(call), F_OK) == 0;
    connection_reset(&link);
    return false;
}

bool ctl_config(const invocation *call, cd_error *err)
{
    json_t *text;
    if (uses_file(call))
        text = generate_from_file(call, err);
    else
        text = link_query(call->socket_path, "config", call->operands[0], err);
    if (!text)
        return false;
    if (call->json)
        json_print(text, stdout);
    else if (json_is_string(text))
        fputs(json_string_value(text), stdout);
    json_decref(text);
    return true;
}

bool ctl_follow(const invocation *call, cd_error *err)
{
    return follow_siblings(config_file_of(call), call->reload_interval_s, err);
}
