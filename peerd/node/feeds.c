#include "peerd/node/feeds.h"

#include "peerd/node/events.h"
#include "peerd/node/purges.h"

/* A failure is logged and counted. */
static void invalidate(node *n, const cd_key *key, slice url, uint64_t age_ms)
{
    node_invalidate(n, key, url, age_ms, NULL);
}

static cd_cover stored(node *n, const cd_key *key, const cd_copy *copy)
{
    return node_stored(n, key, copy, NULL);
}

static void report_purge(node *n, const cd_purge *purge, bool apply_here)
{
    node_report_purge(n, *purge, apply_here, NULL);
}

static size_t lookup(node *n, const cd_key *key, const sibling_spec *found[MAX_SIBLINGS])
{
    return node_lookup(n, key, slice_of(""), found);
}

static void declare_proxy(node *n, peerd_proxy kind, unsigned features)
{
    mesh_declare_proxy(n->mesh, kind, features);
}

static admission_grounds admit(node *n, const admission_request *request)
{
    return mesh_admit(n->mesh, request);
}

static peerd_offer offer(const node *n, const sibling_spec *spec, const cd_key *key)
{
    return mesh_offer(n->mesh, spec, key);
}

static bool is_verified(const node *n, const sibling_spec *spec)
{
    const sibling *s = mesh_sibling_named(n->mesh, slice_of(spec->name));
    return s && sibling_is_verified(s);
}

static void sibling_failed(node *n, slice name)
{
    mesh_note_failure(n->mesh, name);
}

static void unshared(node *n, unshared_kind kind, const char *reason, const cd_key *key, slice url)
{
    node_unshared(n, kind, slice_of(reason), key, url);
}

bool feeds_start(feeds *f, node *n, const site *where, cd_error *err)
{
    f->host = (plugin_host){.node = n,
                            .loop = n->loop,
                            .hasher = n->hasher,
                            .site = where,
                            .declare_proxy = declare_proxy,
                            .admit = admit,
                            .offer = offer,
                            .is_verified = is_verified,
                            .sibling_failed = sibling_failed,
                            .add = node_add,
                            .remove = node_remove,
                            .request = node_request,
                            .hits = node_request_hits,
                            .keys = node_keys,
                            .purge = node_purge,
                            .invalidate = invalidate,
                            .begin_resync = node_begin_resync,
                            .end_resync = node_end_resync,
                            .outcome = node_outcome,
                            .served = node_served,
                            .unshared = unshared,
                            .lookup = lookup,
                            .report_fetch = node_report_fetch,
                            .stored = stored,
                            .listed = node_listed,
                            .has_fresh_copy = node_has_fresh_copy,
                            .sibling_fetch = node_sibling_fetch,
                            .report_purge = report_purge,
                            .purge_done = node_purge_done,
                            .emptied = node_emptied,
                            .is_awaited = node_is_awaited};
    for (size_t i = 0; plugin_at(i); i++)
        if (!plugin_at(i)->start(&f->host, n->config->plugin_settings[i], &f->states[i], err))
            return false;

    /* The first readers get all that the feeds found, in a digest of the right size. */
    while (node_sweep(n))
        continue;
    uv_update_time(n->loop);
    node_publish(n);
    while (cd_publisher_work(n->publisher))
        continue;
    node_refresh(n);
    return true;
}

void feeds_stop(feeds *f)
{
    for (size_t i = 0; plugin_at(i); i++) {
        if (f->states[i])
            plugin_at(i)->stop(f->states[i]);
        f->states[i] = NULL;
    }
}

bool feeds_poll(const feeds *f)
{
    bool more = false;
    for (size_t i = 0; plugin_at(i); i++)
        if (f->states[i] && plugin_at(i)->poll)
            more |= plugin_at(i)->poll(f->states[i]);
    return more;
}

/* Plugins with the same name in the status share one object. */
static void add_status(json_t *plugins, const plugin *p, const void *state)
{
    const char *name = p->status_name ? p->status_name : p->name;
    json_t *existing = json_object_get(plugins, name);
    if (existing)
        json_object_update_new(existing, p->status(state));
    else
        json_object_set_new(plugins, name, p->status(state));
}

bool feeds_follow_logs(const feeds *f)
{
    for (size_t i = 0; plugin_at(i); i++)
        if (f->states[i] && plugin_at(i)->follows_logs && plugin_at(i)->follows_logs(f->states[i]))
            return true;
    return false;
}

json_t *feeds_status(const feeds *f)
{
    json_t *plugins = json_object();
    for (size_t i = 0; plugin_at(i); i++)
        if (f->states[i])
            add_status(plugins, plugin_at(i), f->states[i]);
    return plugins;
}

void feeds_diagnose(const feeds *f, json_t *findings)
{
    for (size_t i = 0; plugin_at(i); i++)
        if (f->states[i] && plugin_at(i)->diagnose)
            plugin_at(i)->diagnose(f->states[i], findings);
}

void feeds_lease_granted(const feeds *f, const cd_key *key, slice url)
{
    for (size_t i = 0; plugin_at(i); i++)
        if (f->states[i] && plugin_at(i)->lease_granted)
            plugin_at(i)->lease_granted(f->states[i], key, url);
}

void feeds_lease_awaited(const feeds *f, const cd_key *key)
{
    for (size_t i = 0; plugin_at(i); i++)
        if (f->states[i] && plugin_at(i)->lease_awaited)
            plugin_at(i)->lease_awaited(f->states[i], key);
}

bool feeds_skip_siblings(const feeds *f, const cd_key *key, uint64_t variant)
{
    bool skip = false;
    for (size_t i = 0; plugin_at(i); i++)
        if (f->states[i] && plugin_at(i)->skips_siblings)
            skip |= plugin_at(i)->skips_siblings(f->states[i], key, variant);
    return skip;
}

uint64_t feeds_variants(const feeds *f, const cd_key *key)
{
    uint64_t summary = 0;
    for (size_t i = 0; summary == 0 && plugin_at(i); i++)
        if (f->states[i] && plugin_at(i)->variants)
            summary = plugin_at(i)->variants(f->states[i], key);
    return summary;
}

bool feeds_trust_user(const feeds *f, uid_t user)
{
    for (size_t i = 0; plugin_at(i); i++)
        if (f->states[i] && plugin_at(i)->trusts_user &&
            plugin_at(i)->trusts_user(f->states[i], user))
            return true;
    return false;
}

void feeds_module_line(const feeds *f, module_link *link, slice text)
{
    for (size_t i = 0; plugin_at(i); i++)
        if (f->states[i] && plugin_at(i)->take_module_line)
            plugin_at(i)->take_module_line(f->states[i], link, text);
}

void feeds_module_closed(const feeds *f, const module_link *link)
{
    for (size_t i = 0; plugin_at(i); i++)
        if (f->states[i] && plugin_at(i)->module_closed)
            plugin_at(i)->module_closed(f->states[i], link);
}

purge_response feeds_apply_purge(const feeds *f, const cd_purge *purge)
{
    purge_response response = PURGE_BUSY;
    for (size_t i = 0; plugin_at(i) && response == PURGE_BUSY; i++)
        if (f->states[i] && plugin_at(i)->apply_purge)
            response = plugin_at(i)->apply_purge(f->states[i], purge);
    return response;
}

bool feeds_list_objects(const feeds *f, object_visitor *visit, void *context)
{
    for (size_t i = 0; plugin_at(i); i++)
        if (f->states[i] && plugin_at(i)->list_objects &&
            plugin_at(i)->list_objects(f->states[i], visit, context))
            return true;
    return false;
}

void feeds_count(const feeds *f, slice name, uint64_t amount)
{
    for (size_t i = 0; plugin_at(i); i++)
        if (f->states[i] && plugin_at(i)->count)
            plugin_at(i)->count(f->states[i], name, amount);
}
