#include "peerd/mesh/diagnose.h"

#include "plugin/api/finding.h"

static void diagnose_keep(const node_profile *own, json_t *findings)
{
    if (own->features & PEERD_EVICT_FIRST)
        plugin_finding(findings, "keep", NULL,
                       "hot: until its third fetch, a sibling's copy is the first to be evicted");
    else
        plugin_warning(findings, "keep", "set keep = always",
                       "hot: a full cache stores a sibling's copy only at its third fetch, so this "
                       "node cannot serve the others once that sibling and the origin are down");
}

/* Squid's plugin has its own finding, with the setting that helps. */
static void diagnose_own_node(const node_profile *own, const config *c, json_t *findings)
{
    const bool has_module = own->proxy != PEERD_UNKNOWN_PROXY && own->proxy != PEERD_SQUID;
    if (c->tls_cert && has_module && !(own->features & PEERD_TLS))
        plugin_warning(findings, "TLS",
                       own->proxy == PEERD_NGINX
                           ? "apply `digestctl config` to nginx again, or use a VPN"
                           : "put the siblings' port on a private network or a VPN",
                       "digests and purges are encrypted, but this proxy sends objects to its "
                       "siblings in the clear");
    if (c->keep == CD_KEEP_HOT)
        diagnose_keep(own, findings);
    if (own->draining)
        plugin_warning(findings, "drain", "stop this node, or run `digestctl drain --undo`",
                       "this node is draining: it owns no leases, and is asked last");
}

static void diagnose_sibling(const sibling *s, const config *c, json_t *findings)
{
    char check[MAX_NAME_LEN + 16];
    snprintf(check, sizeof check, "sibling %s", sibling_name(s));
    if (c->live.secrets.count > 0 && sibling_is_admitted_by_address(s))
        plugin_warning(findings, check,
                       s->spec.foreign ? "run peerd beside it"
                                       : "upgrade it and run `digestctl setup` there again; nginx "
                                         "needs the module, and a restart to load a new one",
                       "its proxy sends no proofs, so whoever can send from %s can read this "
                       "node's cached objects",
                       s->spec.proxy.host);
    if (!sibling_is_live(s) || !sibling_wants_digest(s))
        return;
    const char *generation = s->mesh->own_profile.generation;
    if (s->rank.cost > c->miss_penalty)
        plugin_finding(findings, check, NULL,
                       "its cost of %g is above miss-penalty, so it shares only purges",
                       s->rank.cost);
    else if (strcmp(s->profile.generation, generation) != 0)
        plugin_warning(
            findings, check, "give every node the same generation",
            "its generation is \"%s\" and this node's is \"%s\", so they share no copies",
            s->profile.generation, generation);
    else if (sibling_backoff_left_ms(s) > 0)
        plugin_warning(findings, check, "check that proxy, and the network between the two",
                       "its proxy was slow or unreachable, and is not asked for another %.0f s",
                       (double)sibling_backoff_left_ms(s) / 1000);
}

void mesh_diagnose(const mesh *m, const config *c, json_t *findings)
{
    diagnose_own_node(mesh_own_profile(m), c, findings);
    if (mesh_sibling_at(m, MAX_SIBLINGS - 1))
        plugin_warning(findings, "siblings", "split the mesh, and send each purge to every part",
                       "there are %d, which is the limit: further ones in DNS get no purges",
                       MAX_SIBLINGS);
    for (size_t i = 0; mesh_sibling_at(m, i); i++)
        if (!mesh_sibling_at(m, i)->is_self)
            diagnose_sibling(mesh_sibling_at(m, i), c, findings);
}
