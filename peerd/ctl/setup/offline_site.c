#include "peerd/ctl/setup/offline_site.h"

#include "peerd/config/sibling_dns.h"

/* A name that does not exist has no addresses, which is no error. */
static ip_list resolve(const char *name, cd_error *err)
{
    ip_list found = {0};
    const int status = ip_list_resolve(&found, name);
    if (status != 0 && status != EAI_NONAME && status != EAI_NODATA)
        cd_error_set(err, CD_IO, "cannot resolve %s: %s", name, gai_strerror(status));
    return found;
}

static void list_siblings(const config *c, const ip_address *own_address, offline_site *out)
{
    for (size_t i = 0; i < c->live.siblings.count; i++) {
        const sibling_spec *spec = &c->live.siblings.items[i];
        ip_list found = resolve(spec->proxy.host, &out->dns_error);
        ip_list_free(&found);
        sibling_list_add(&out->siblings, spec, NULL);
    }
    for (size_t i = 0; i < c->live.sibling_names.count; i++) {
        const sibling_spec *pattern = &c->live.sibling_names.items[i];
        ip_list found = resolve(pattern->proxy.host, &out->dns_error);
        sibling_dns_answer answer;
        sibling_dns_select(pattern, &found, own_address, c->listen.port, &answer);
        sibling_dns_list(pattern, &answer, &out->siblings);
        ip_list_free(&found);
    }
}

static bool find_plain_endpoint(const config *c, endpoint *plain, cd_error *err)
{
    *plain = (endpoint){""};
    if (!c->plain_listen.port && c->tls_cert)
        return true;
    const endpoint *where = c->plain_listen.port ? &c->plain_listen : &c->listen;
    ip_address ip;
    if (!endpoint_resolve(where, &ip, err))
        return false;
    if (ip_is_wildcard(&ip))
        ip = ip_localhost(&ip);
    snprintf(plain->host, sizeof plain->host, "%s", ip_format(&ip).text);
    plain->port = where->port;
    return true;
}

bool offline_site_make(const config *c, offline_site *out, cd_error *err)
{
    *out = (offline_site){0};
    if (!path_make_absolute(c->socket_path, &out->socket))
        return CD_FAIL(err, CD_IO, "cannot make \"%s\" an absolute path", c->socket_path);
    ip_address own_address;
    if (!endpoint_resolve(&c->listen, &own_address, err))
        return false;
    list_siblings(c, &own_address, out);
    out->site = config_site(c, out->socket.text);
    /* Without its secrets, the site would pass for one that admits siblings by their addresses. */
    secrets known = c->live.secrets;
    if (known.count == 0 && !secrets_load("secret-file", c->live.secret_file, &known, err))
        return false;
    secrets_give_credentials(&known, &out->site);
    out->site.siblings = out->siblings.items;
    out->site.sibling_count = out->siblings.count;
    return find_plain_endpoint(c, &out->site.plain, err);
}

void offline_site_free(offline_site *s)
{
    option_siblings.release(&s->siblings);
}

bool find_config_plugin(const char *name, size_t *index, cd_error *err)
{
    for (*index = 0; plugin_at(*index); (*index)++)
        if (strcmp(name, plugin_at(*index)->name) == 0 && plugin_at(*index)->write_config)
            return true;
    return CD_FAIL(err, CD_INVALID, "there is no set-up for a proxy called \"%.120s\"", name);
}
