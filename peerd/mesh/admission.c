#include "peerd/mesh/admission.h"

#include <inttypes.h>

#include "plugin/client/greeting.h"

enum { DIRECTORY_REFRESH_MS = 100 };

void gate_open(gate *g, const mesh_context *context, const site *where)
{
    g->mesh = context;
    g->host = (plugin_host){.loop = context->loop, .site = where};
    g->addresses.host = &g->host;
}

void gate_close(gate *g)
{
    sibling_addresses_free(&g->addresses);
    directory_free(g->directory);
}

/* The addresses that siblings' proxies may send from. */
typedef struct sources {
    ip_list verified;
    ip_list squids;
    ip_list unproved;
} sources;

/* A proxy that listens on 127.0.0.2 sends from 127.0.0.1, unless it binds its own address. */
static bool add_source(ip_list *list, const ip_address *proxy)
{
    const ip_address localhost = ip_localhost(proxy);
    return ip_list_add(list, proxy) &&
           ip_list_add(list, ip_is_loopback(proxy) ? &localhost : proxy);
}

static bool add_sources(sources *from, const sibling *s, const ip_address *proxy)
{
    if (!sibling_is_verified(s))
        return true;
    const bool is_squid = s->spec.foreign || s->profile.proxy == PEERD_SQUID;
    return add_source(&from->verified, proxy) && (!is_squid || add_source(&from->squids, proxy)) &&
           (!sibling_sends_no_proofs(s) || add_source(&from->unproved, proxy));
}

/* Frees the list. */
static void put_addresses(cd_buf *out, const char *prefix, ip_list *list)
{
    cd_buf_printf(out, " %s%s", prefix, list->count == 0 ? "-" : "");
    for (size_t i = 0; i < list->count; i++)
        cd_buf_printf(out, "%s%s", i == 0 ? "" : ",", ip_format(&list->items[i]).text);
    ip_list_free(list);
}

static void put_secrets(const gate *g, cd_buf *out)
{
    const proof_keys *keys = &g->mesh->own_keys;
    cd_buf_printf(out, " clock=%" PRIu64 " keys=", uv_now(g->mesh->loop));
    for (size_t k = 0; k < keys->count; k++)
        for (size_t i = 0; i < PROOF_KEY_BYTES; i++)
            cd_buf_printf(out, "%s%02x", k > 0 && i == 0 ? "," : "", keys->at[k][i]);
    const site *where = g->host.site;
    for (size_t i = 0; i < where->credential_count; i++)
        cd_buf_printf(out, "%s%s", i == 0 ? " credentials=" : ".", where->credentials[i].token);
}

void gate_write_directory(gate *g, sibling *const *siblings, size_t count, bool with_secrets,
                          cd_buf *out)
{
    sibling_addresses_poll(&g->addresses);
    sources from = {0};
    size_t entries = 0;
    for (size_t i = 0; i < count; i++) {
        const sibling_spec *spec = &siblings[i]->spec;
        const ip_list addresses = sibling_addresses_of(&g->addresses, spec->proxy.host);
        for (size_t k = 0; k < addresses.count; k++) {
            const ip_address *ip = &addresses.items[k];
            const bool v4 = ip_is_v4(ip);
            cd_buf_printf(out, "%s%s=%s%s%s:%u", entries++ == 0 ? " " : ",", spec->name,
                          v4 ? "" : "[", ip_format(ip).text, v4 ? "" : "]", spec->proxy.port);
            out->failed |= !add_sources(&from, siblings[i], ip);
        }
    }
    if (entries == 0)
        cd_buf_puts(out, " -");
    put_addresses(out, "", &from.verified);
    if (with_secrets && g->mesh->config->live.secrets.count > 0) {
        put_secrets(g, out);
        put_addresses(out, "squids=", &from.squids);
        put_addresses(out, "unproved=", &from.unproved);
    }
    ip_list_free(&from.squids);
    ip_list_free(&from.unproved);
}

/* The plugins decide by the same text, and the same code, as the modules. */
admission_grounds gate_admit(gate *g, sibling *const *siblings, size_t count,
                             const admission_request *request)
{
    const uint64_t now_ms = uv_now(g->mesh->loop);
    if (!g->directory || now_ms - g->directory_ms >= DIRECTORY_REFRESH_MS) {
        cd_buf text = {0};
        gate_write_directory(g, siblings, count, true, &text);
        directory_free(g->directory);
        g->directory = text.failed ? NULL : directory_parse(slice_of_bytes(text.data, text.len));
        g->directory_ms = now_ms;
        cd_buf_free(&text);
    }
    return directory_admit(g->directory, request);
}

peerd_offer sibling_offer(const sibling *s, const cd_key *key)
{
    peerd_offer offer = {.sibling.port = s->spec.proxy.port,
                         .proxy = s->spec.foreign ? PEERD_SQUID : s->profile.proxy,
                         .features = s->profile.features};
    memcpy(offer.sibling.name, s->spec.name, sizeof offer.sibling.name);
    snprintf(offer.sibling.host, sizeof offer.sibling.host, "%s", s->spec.proxy.host);
    if (offer.features & PEERD_TLS)
        snprintf(offer.tls_name, sizeof offer.tls_name, "%s", sibling_url_endpoint(&s->spec).host);
    const uint64_t its_now_ms = uv_now(s->mesh->loop) + s->clock_offset_ms;
    if (s->keys.count > 0)
        proof_make(&s->keys, key, its_now_ms + PROOF_LIFETIME_MS, offer.proof);
    return offer;
}

void offer_write(const peerd_offer *offer, cd_buf *out)
{
    const bool v6 = strchr(offer->sibling.host, ':') != NULL;
    cd_buf_printf(out, "%s=%s%s%s:%u;%s;%s;%s%s%s", offer->sibling.name, v6 ? "[" : "",
                  offer->sibling.host, v6 ? "]" : "", offer->sibling.port, proxy_name(offer->proxy),
                  features_format(offer->features, '+').text, offer->proof,
                  offer->tls_name[0] ? ";" : "", offer->tls_name);
}
