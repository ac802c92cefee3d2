#include "peerd/ctl/setup/next_node.h"

#include <unistd.h>

#include "plugin/setup/process.h"

static bool is_for_this_node_alone(const setting *s, const char *proxy)
{
    static const char *const prefixes[] = {"name",      "listen",      "plain-listen", "socket",
                                           "state-dir", "secret-file", "icp-"};
    const slice key = slice_of(s->key);
    for (size_t i = 0; i < COUNT_OF(prefixes); i++)
        if (slice_starts(key, prefixes[i]))
            return true;
    return slice_starts(key, proxy) && s->source != FROM_FLAG;
}

static void put_flag(cd_buf *out, const char *key, const char *value)
{
    const option *opt = config_option(slice_of(key));
    bool is_on = true;
    if (opt->type == &option_switch)
        option_switch.parse(opt, value, &is_on, NULL);
    if (is_on)
        cd_buf_printf(out, " --%s%s", key, opt->value ? " " : "");
    else
        cd_buf_printf(out, " --%s=no", key);
    if (opt->value)
        put_shell_word(out, value);
}

static endpoint own_host(const setup_plan *plan)
{
    const config *c = &plan->config;
    ip_address ip;
    if (*plan->own_host.host)
        return plan->own_host;
    if (!ip_parse(slice_of(c->listen.host), &ip) || !ip_is_wildcard(&ip))
        return c->listen;
    endpoint own = {""};
    gethostname(own.host, sizeof own.host - 1);
    if (c->live.siblings.count > 0 && find_source_address(&c->live.siblings.items[0].proxy, &ip))
        snprintf(own.host, sizeof own.host, "%s", ip_format(&ip).text);
    return own;
}

static void put_own_entry(const setup_plan *plan, cd_buf *out)
{
    cd_buf entry = {0};
    cd_buf_printf(&entry, "%s=", plan->config.name);
    ports_put_sibling(&entry, plan->config.tls_cert != NULL, own_host(plan).host, plan->ports);
    put_flag(out, "sibling", buf_text(&entry).at);
    cd_buf_free(&entry);
}

void describe_next_node(const setup_plan *plan, cd_buf *out)
{
    const config *c = &plan->config;
    const file_path secret_file = path_beside(c->file, slice_of("peerd.secret"));
    cd_buf receive = {0};
    cd_buf_puts(&receive, "umask 077 && cat > ");
    put_shell_word(&receive, secret_file.text);
    cd_buf_puts(out, "To add a node, first bring it the secret:\n\n    ssh root@NODE ");
    put_shell_word(out, buf_text(&receive).at);
    cd_buf_puts(out, " < ");
    put_shell_word(out, c->live.secret_file);
    cd_buf_free(&receive);

    cd_buf_puts(out, "\n\nThen run this there:\n\n    digestctl setup");
    if (strcmp(c->file, setup_default_config()) != 0) {
        cd_buf_puts(out, " --config ");
        put_shell_word(out, c->file);
    }
    for (size_t i = 0; i < plan->settings.count; i++) {
        const setting *s = &plan->settings.items[i];
        const char *recommended = plan_recommended(s->key);
        if (!s->value || is_for_this_node_alone(s, plan->proxy.kind->name))
            continue;
        if (!recommended || strcmp(recommended, s->value) != 0)
            put_flag(out, s->key, s->value);
    }
    if (c->live.sibling_names.count == 0)
        put_own_entry(plan, out);
    cd_buf_puts(out, "\n\n");
    if (c->live.sibling_names.count > 0)
        cd_buf_printf(out, "The others find it once its address is among those of %s.\n",
                      c->live.sibling_names.items[0].proxy.host);
    else
        cd_buf_puts(out,
                    "For a node that is not in that list, add a --sibling, and run it on every "
                    "node.\n");
    cd_buf_printf(out, "Between the nodes, let TCP ports %u and %u through", plan->ports.proxy,
                  plan->ports.peerd);
    if (plan->proxy.kind->icp_key)
        cd_buf_printf(out, ", and UDP port %u", plan->ports.icp);
    const setting *tls_port = settings_find(&plan->settings, "squid-tls-port");
    if (tls_port)
        cd_buf_printf(out, ", and TCP port %s for TLS", tls_port->value);
    cd_buf_puts(out, ".\n");
}
