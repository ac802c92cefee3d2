#include "plugin/squid/config/parts.h"
#include "plugin/squid/helper/protocol.h"

/* The helper may make a request wait, so it is not called for one that no sibling could answer. */
static void write_helper_call(const char *helper, const char *socket, cd_buf *out)
{
    cd_buf_printf(out,
                  "\n# On a miss, the helper selects the siblings that may have the object. The\n"
                  "# always_direct line only calls it: it never matches.\n"
                  "external_acl_type peerd ttl=0 negative_ttl=0 cache=0 concurrency=%d"
                  " children-max=1 children-startup=1 ipv4 %s %s %s\n",
                  HELPER_CONCURRENCY, HELPER_FORMAT, helper, socket);
    cd_buf_puts(out, "acl peerd external peerd\n"
                     "acl peerd_get method GET\n"
                     "acl peerd_reload req_header Cache-Control -i no-cache|max-age=0\n"
                     "acl peerd_pragma req_header Pragma -i no-cache\n"
                     "acl peerd_credentials req_header Authorization .\n"
                     "acl peerd_bumped note peerd_notes_ bumped\n"
                     "acl peerd_unshared any-of peerd_reload peerd_pragma peerd_credentials"
                     " peerd_bumped\n"
                     "acl peerd_mark annotate_transaction peerd_asked_=1\n"
                     "acl peerd_asked note peerd_asked_\n"
                     "always_direct allow peerd_get !peerd_unshared !peerd_asked peerd_mark peerd"
                     " !all\n");
}

static void write_sibling_requests(cd_buf *out)
{
    cd_buf_puts(
        out, "\n# After a reconfigure, Squid would take an idle connection to a sibling for one\n"
             "# to an origin, so none is kept.\n"
             "acl peerd_from_sibling hier_code SIBLING_HIT\n"
             "acl peerd_mark_tried annotate_transaction peerd_notes_+=tried\n"
             "request_header_access Connection deny peerd_from_sibling peerd_mark_tried\n"
             "request_header_add Connection close peerd_from_sibling\n"
             "request_header_add " SQUID_ASKER_HEADER " squid peerd_from_sibling\n"
             "# Squid would add refresh_pattern's maximum as max-age. That is 0 for a URL with\n"
             "# a query, and the sibling would then refuse even a fresh copy.\n"
             "acl peerd_control req_header Cache-Control .\n"
             "request_header_access Cache-Control deny peerd_from_sibling\n"
             "request_header_add Cache-Control only-if-cached peerd_from_sibling !peerd_control\n"
             "request_header_add Cache-Control \"only-if-cached, %'{Cache-Control}>h\""
             " peerd_from_sibling peerd_control\n"
             "reply_header_access X-Accel-Expires deny peerd_from_sibling\n");
}

/*
 * A response with Vary is always kept, since Squid stores its marker before it consults store_miss.
 * One with X-Accel-Expires never is, since later hits would pass that sibling's header on.
 */
static void write_keep_rule(cd_buf *out)
{
    cd_buf_puts(out, "\n# A sibling's response is stored if the helper says so.\n"
                     "acl peerd_keep note peerd_keep_\n"
                     "acl peerd_keep_variant rep_header Vary .\n"
                     "acl peerd_wanted any-of peerd_keep peerd_keep_variant\n"
                     "acl peerd_accel_expires rep_header X-Accel-Expires .\n"
                     "acl peerd_mark_kept annotate_transaction peerd_notes_+=kept\n"
                     "acl peerd_kept all-of peerd_wanted !peerd_accel_expires peerd_mark_kept\n"
                     "store_miss deny peerd_from_sibling !peerd_kept\n");
}

void squid_write_routing(const config_input *in, const char *helper, const char *socket,
                         cd_buf *out)
{
    const site *where = in->where;
    write_helper_call(helper, socket, out);
    cd_buf_printf(out,
                  "minimum_direct_rtt 0\n"
                  "minimum_direct_hops 0\n"
                  "icp_query_timeout %u\n"
                  "retry_on_error on\n",
                  (unsigned)in->settings->icp_timeout_ms);
    write_sibling_requests(out);
    const bool may_keep = where->keep == CD_KEEP_ALWAYS || where->keep == CD_KEEP_HOT;
    if (may_keep)
        write_keep_rule(out);
    for (size_t i = 0; i < where->sibling_count; i++) {
        const sibling_spec *s = &where->siblings[i];
        cd_buf_printf(out,
                      "\ncache_peer %s sibling %u %u name=%s no-digest no-netdb-exchange"
                      "%s connect-timeout=1\n",
                      s->proxy.host, s->proxy.port, s->icp_port, s->name,
                      may_keep ? "" : " proxy-only");
        cd_buf_printf(out, "acl peerd_to_%zu note peerd_ %s\n", i + 1, s->name);
        cd_buf_printf(out, "cache_peer_access %s allow peerd_to_%zu\n", s->name, i + 1);
        cd_buf_printf(out, "cache_peer_access %s deny all\n", s->name);
    }
}
