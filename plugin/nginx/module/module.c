/* The directives and variables, and where the module joins nginx. doc/nginx.md describes them. */
#include "plugin/client/connect.h"
#include "plugin/nginx/module/arriving.h"
#include "plugin/nginx/module/audience.h"
#include "plugin/nginx/module/cache_purge.h"
#include "plugin/nginx/module/miss.h"
#include "plugin/nginx/module/notices.h"
#include "plugin/nginx/module/protocols.h"
#include "plugin/nginx/module/purge_location.h"
#include "plugin/nginx/module/purges.h"
#include "plugin/nginx/module/removals.h"
#include "plugin/nginx/module/serve.h"
#include "plugin/nginx/module/transfer/tls.h"
#include "plugin/nginx/module/variables.h"
#include "plugin/nginx/module/zones.h"

enum { DEFAULT_TIMEOUT_MS = 250, DEFAULT_SIBLING_TIMEOUT_MS = 1000 };

/* nginx's interfaces take strings that are not const. */
#pragma GCC diagnostic ignored "-Wdiscarded-qualifiers"
#pragma GCC diagnostic ignored "-Wcast-qual"

static char *set_serve(ngx_conf_t *cf, ngx_command_t *command, void *conf)
{
    (void)command;
    main_settings *settings = ngx_http_conf_get_module_main_conf(cf, ngx_http_peerd_module);
    server_settings *server = conf;
    settings->serves = true;
    server->serves = true;
    return NGX_CONF_OK;
}

#define MAIN_SETTING(setter, field)                                         \
    NGX_HTTP_MAIN_CONF | NGX_CONF_TAKE1, setter, NGX_HTTP_MAIN_CONF_OFFSET, \
        offsetof(main_settings, field)

static ngx_command_t directives[] = {
    {ngx_string("peerd"),
     NGX_HTTP_MAIN_CONF | NGX_HTTP_SRV_CONF | NGX_HTTP_LOC_CONF | NGX_CONF_FLAG,
     ngx_conf_set_flag_slot, NGX_HTTP_LOC_CONF_OFFSET, offsetof(location_settings, is_on)},
    {ngx_string("peerd_serve"), NGX_HTTP_SRV_CONF | NGX_CONF_NOARGS, set_serve,
     NGX_HTTP_SRV_CONF_OFFSET},
    {ngx_string("peerd_purge"), NGX_HTTP_LOC_CONF | NGX_CONF_NOARGS | NGX_CONF_TAKE1,
     purge_location_configure, NGX_HTTP_LOC_CONF_OFFSET},
    {ngx_string("peerd_socket"), MAIN_SETTING(ngx_conf_set_str_slot, socket)},
    {ngx_string("peerd_site"), MAIN_SETTING(ngx_conf_set_str_slot, site)},
    {ngx_string("peerd_tls_ca"), MAIN_SETTING(ngx_conf_set_str_slot, tls_ca)},
    {ngx_string("peerd_timeout"), MAIN_SETTING(ngx_conf_set_msec_slot, timeout_ms)},
    {ngx_string("peerd_sibling_timeout"), MAIN_SETTING(ngx_conf_set_msec_slot, sibling_timeout_ms)},
    ngx_null_command,
};

static void *create_main(ngx_conf_t *cf)
{
    if (cache_purge_watch_directives(cf) != NGX_OK)
        return NULL;
    main_settings *settings = ngx_pcalloc(cf->pool, sizeof *settings);
    if (settings)
        settings->timeout_ms = settings->sibling_timeout_ms = NGX_CONF_UNSET_MSEC;
    return settings;
}

static char *init_main(ngx_conf_t *cf, void *conf)
{
    main_settings *settings = conf;
    ngx_conf_init_msec_value(settings->timeout_ms, DEFAULT_TIMEOUT_MS);
    ngx_conf_init_msec_value(settings->sibling_timeout_ms, DEFAULT_SIBLING_TIMEOUT_MS);
    if (!settings->socket.data)
        settings->socket = (ngx_str_t)ngx_string(PEERD_DEFAULT_SOCKET);
    if (ngx_conf_full_name(cf->cycle, &settings->socket, 0) != NGX_OK ||
        (settings->tls_ca.data && !(settings->tls_client = tls_client_new(cf, settings->tls_ca))) ||
        (settings->serves && !arriving_configure(cf, settings)))
        return NGX_CONF_ERROR;
    cd_error err;
    if (!settings->site.data ||
        nginx_base_parse(slice_of_str(settings->site), &settings->base, &err))
        return NGX_CONF_OK;
    ngx_log_error(NGX_LOG_EMERG, cf->log, 0, "peerd_site \"%V\" %s", &settings->site, err.text);
    return NGX_CONF_ERROR;
}

static void *create_server(ngx_conf_t *cf)
{
    return ngx_pcalloc(cf->pool, sizeof(server_settings));
}

static void *create_location(ngx_conf_t *cf)
{
    location_settings *location = ngx_pcalloc(cf->pool, sizeof *location);
    if (location)
        location->is_on = NGX_CONF_UNSET;
    return location;
}

/*
 * Replaces the location's content handler. A phase handler would not do: slices and background
 * updates are subrequests that start at the content handler.
 */
static char *merge_location(ngx_conf_t *cf, void *parent, void *child)
{
    const location_settings *outer = parent;
    location_settings *location = child;
    ngx_conf_merge_value(location->is_on, outer->is_on, 0);
    location->proxy_handler = outer->proxy_handler; /* an `if` block keeps its location's */
    if (location->purge_wait_ms == 0)
        location->purge_wait_ms = outer->purge_wait_ms;
    if (cache_purge_read_location(cf, outer, location) != NGX_OK)
        return NGX_CONF_ERROR;
    if (!location->is_on)
        return NGX_CONF_OK;
    main_settings *settings = ngx_http_conf_get_module_main_conf(cf, ngx_http_peerd_module);
    ngx_http_core_loc_conf_t *core = ngx_http_conf_get_module_loc_conf(cf, ngx_http_core_module);
    const ngx_int_t result = zones_read_location(cf, settings, location);
    location->is_guarded = outer->is_guarded && core->noname ? true : audience_is_guarded(cf);
    /* An `if` block inherits proxy_pass even where it has another handler, such as grpc_pass. */
    const bool is_foreign = core->noname && outer->proxy_handler &&
                            location->protocol == outer->protocol &&
                            core->handler != outer->proxy_handler;
    if (result == NGX_OK && core->handler && !is_foreign) {
        location->proxy_handler = core->handler;
        core->handler = miss_content_handler;
    }
    return result == NGX_ERROR ? NGX_CONF_ERROR : NGX_CONF_OK;
}

/* Takes the first address of each family. */
static void note_own_address(main_settings *settings, const ngx_http_conf_addr_t *listen)
{
    const server_settings *server =
        listen->default_server->ctx->srv_conf[ngx_http_peerd_module.ctx_index];
    settings->serves_tls |= server->serves && listen->opt.ssl;
    if (!server->serves || listen->opt.wildcard || listen->opt.sockaddr->sa_family == AF_UNIX)
        return;
    const ip_address ip = ip_from_socket(listen->opt.sockaddr);
    for (size_t i = 0; i < settings->own_count; i++)
        if (ip_is_v4(&settings->own[i]) == ip_is_v4(&ip))
            return;
    settings->own[settings->own_count++] = ip;
}

static ngx_int_t finish_configuration(ngx_conf_t *cf)
{
    main_settings *settings = ngx_http_conf_get_module_main_conf(cf, ngx_http_peerd_module);
    ngx_http_core_main_conf_t *core = ngx_http_conf_get_module_main_conf(cf, ngx_http_core_module);
    settings->slice_module = module_named(cf->cycle, "ngx_http_slice_filter_module");
    removals_note_start();
    if (cache_purge_install(cf) != NGX_OK)
        return NGX_ERROR;
    if (!settings->serves)
        return NGX_OK;
    for (ngx_uint_t i = 0; core->ports && i < core->ports->nelts; i++) {
        const ngx_http_conf_port_t *port = (ngx_http_conf_port_t *)core->ports->elts + i;
        for (ngx_uint_t j = 0; j < port->addrs.nelts; j++)
            note_own_address(settings, (ngx_http_conf_addr_t *)port->addrs.elts + j);
    }
    ngx_http_handler_pt *handler = ngx_array_push(&core->phases[NGX_HTTP_POST_READ_PHASE].handlers);
    if (!handler)
        return NGX_ERROR;
    *handler = serve_phase_handler;
    return NGX_OK;
}

static bool is_siblings_port(const ngx_http_conf_ctx_t *context)
{
    const server_settings *server = context->srv_conf[ngx_http_peerd_module.ctx_index];
    return server->serves;
}

static ngx_int_t start_worker(ngx_cycle_t *cycle)
{
    const main_settings *settings =
        ngx_http_cycle_get_module_main_conf(cycle, ngx_http_peerd_module);
    const bool is_worker = ngx_process == NGX_PROCESS_WORKER || ngx_process == NGX_PROCESS_SINGLE;
    if (!is_worker || !settings ||
        (settings->zone_count == 0 && !settings->serves && !settings->takes_purges))
        return NGX_OK;
    const ngx_str_t announcement = zones_announcement(settings, cycle->pool);
    if (!announcement.data)
        return NGX_ERROR;
    tls_allow_plain(cycle, is_siblings_port);
    link_start(settings, slice_of_str(announcement), &notices, cycle->log);
    return NGX_OK;
}

static void stop_worker(ngx_cycle_t *cycle)
{
    (void)cycle;
    link_stop();
    purges_free();
}

static ngx_http_module_t context = {
    .preconfiguration = variables_add,
    .postconfiguration = finish_configuration,
    .create_main_conf = create_main,
    .init_main_conf = init_main,
    .create_srv_conf = create_server,
    .create_loc_conf = create_location,
    .merge_loc_conf = merge_location,
};

ngx_module_t ngx_http_peerd_module = {
    NGX_MODULE_V1,
    .ctx = &context,
    .commands = directives,
    .type = NGX_HTTP_MODULE,
    .init_process = start_worker,
    .exit_process = stop_worker,
};

/* What load_module looks for. */
ngx_module_t *ngx_modules[] = {&ngx_http_peerd_module, NULL};
char *ngx_module_names[] = {"ngx_http_peerd_module", NULL};
