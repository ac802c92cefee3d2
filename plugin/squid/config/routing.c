#include "plugin/squid/config/parts.h"
#include "plugin/squid/helper/protocol.h"
#include "plugin/squid/site/send_hit.h"

/*
 * The helper may make a request wait, so it is not called for one that no sibling could answer. Nor
 * for one that a sibling may well refuse, since Squid would not store the origin's response then.
 */
static void write_helper_call(const site_conf *conf, cd_buf *out)
{
    cd_buf_puts(out,
                "\n# On a miss, the helper selects the siblings that may have the object. The\n"
                "# always_direct line only calls it: it never matches.\n"
                "acl peerd external peerd\n"
                "acl peerd_get method GET\n"
                "acl peerd_reload req_header Cache-Control"
                " -i no-cache|min-fresh|max-age=[0-9]{1,4}([^0-9]|$)\n"
                "acl peerd_pragma req_header Pragma -i no-cache\n"
                "acl peerd_credentials req_header Authorization .\n"
                "acl peerd_bumped note peerd_notes_ bumped\n"
                "acl peerd_unshared any-of peerd_reload peerd_pragma peerd_credentials"
                " peerd_bumped\n");
    if (squid_write_no_hit_acl(conf, out) != BARS_NO_CLIENT)
        cd_buf_puts(out, "acl peerd_unshared any-of " SQUID_NO_HIT_ACL "\n");
    cd_buf_puts(out, "acl peerd_mark annotate_transaction peerd_asked_=1\n"
                     "acl peerd_asked note peerd_asked_\n"
                     "always_direct allow peerd_get !peerd_unshared !peerd_asked peerd_mark peerd"
                     " !all\n");
}

/* Squid adds its own headers after it has removed the client's. */
static void write_client_header_rules(cd_buf *out)
{
    static const char *const ours[] = {SQUID_ASKER_HEADER, "Peerd-Proof", "Peerd-Stale",
                                       "Peerd-Want"};
    cd_buf_puts(out, "\n# A client cannot speak as a sibling.\n");
    for (size_t i = 0; i < COUNT_OF(ours); i++)
        cd_buf_printf(out, "request_header_access %s deny all\n", ours[i]);
}

/*
 * A 304 leaves a stored Age in place, and Squid takes it off each new lifetime. So a sibling's copy
 * is replaced when it expires. That is the download which this node was spared at first.
 */
static void write_age_rules(cd_buf *out)
{
    cd_buf_puts(out, "\n# A sibling's copy is not revalidated, since it would keep its Age.\n"
                     "acl peerd_copy rep_header " SQUID_COPY_HEADER " .\n"
                     "acl peerd_mark_copy annotate_transaction peerd_copy_=1\n"
                     "acl peerd_has_copy note peerd_copy_\n"
                     "send_hit deny peerd_copy peerd_mark_copy !all\n"
                     "request_header_access If-Modified-Since deny peerd_has_copy\n"
                     "request_header_access If-None-Match deny peerd_has_copy\n");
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
             "request_header_add " SQUID_ASKER_HEADER " squid,stores peerd_from_sibling\n"
             "acl peerd_has_proof note peerd_proof_\n"
             "request_header_add Peerd-Proof \"%{peerd_proof_}note\" peerd_from_sibling"
             " peerd_has_proof\n"
             "# Squid would add refresh_pattern's maximum as max-age. That is 0 for a URL with\n"
             "# a query, and the sibling would then refuse even a fresh copy.\n"
             "acl peerd_control req_header Cache-Control .\n"
             "request_header_access Cache-Control deny peerd_from_sibling\n"
             "request_header_add Cache-Control only-if-cached peerd_from_sibling !peerd_control\n"
             "request_header_add Cache-Control \"only-if-cached, %'{Cache-Control}>h\""
             " peerd_from_sibling peerd_control\n"
             "reply_header_access " SQUID_COPY_HEADER " deny all\n"
             "reply_header_access X-Accel-Expires deny peerd_from_sibling\n");
}

/* None of these lines matches. They leave a word of `digestctl why` for the logs. */
static void write_reason_notes(cd_buf *out)
{
    static const struct {
        const char *word;
        const char *acls;
    } reasons[] = {{"not_asked", "peerd_get peerd_unshared"},
                   {"false_hit", "peerd_selected !peerd_from_sibling !peerd_tried"},
                   {"refused", "peerd_tried !peerd_from_sibling"}};
    cd_buf_puts(out, "\n# Why a request went upstream, for %{peerd_notes_}note in a logformat.\n"
                     "acl peerd_selected note peerd_\n"
                     "acl peerd_tried note peerd_notes_ tried\n");
    for (size_t i = 0; i < COUNT_OF(reasons); i++)
        cd_buf_printf(out,
                      "acl peerd_mark_%s annotate_transaction peerd_notes_+=%s\n"
                      "request_header_add " SQUID_ASKER_HEADER " - %s peerd_mark_%s !all\n",
                      reasons[i].word, reasons[i].word, reasons[i].acls, reasons[i].word);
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

/* The certificate is that of the sibling's peerd, and so has the name in its URL. */
static void write_peer_tls(const site *where, const sibling_spec *sibling, cd_buf *out)
{
    endpoint daemon;
    squid_daemon_of(sibling, &daemon);
    cd_buf_printf(out, " tls tls-domain=%s", daemon.host);
    if (where->tls_ca)
        cd_buf_printf(out, " tls-default-ca=off tls-cafile=%s", where->tls_ca);
}

void squid_write_routing(const config_input *in, cd_buf *out)
{
    const site *where = in->where;
    write_helper_call(in->conf, out);
    cd_buf_printf(out,
                  "minimum_direct_rtt 0\n"
                  "minimum_direct_hops 0\n"
                  "icp_query_timeout %u\n"
                  "retry_on_error on\n",
                  (unsigned)in->settings->icp_timeout_ms);
    write_client_header_rules(out);
    write_sibling_requests(out);
    write_reason_notes(out);
    if (!in->conf->filters_all_request_headers) { /* a rule for one header would override that */
        cd_buf_puts(out, "# A sibling with this visible_hostname would report a forwarding loop.\n"
                         "request_header_access Via deny peerd_from_sibling\n");
        write_age_rules(out);
    }
    const bool may_keep = where->keep == CD_KEEP_ALWAYS || where->keep == CD_KEEP_HOT;
    if (may_keep)
        write_keep_rule(out);
    for (size_t i = 0; i < where->sibling_count; i++) {
        const sibling_spec *s = &where->siblings[i];
        const bool uses_tls = in->settings->tls_port && squid_asks_over_tls(s);
        cd_buf_printf(out,
                      "\ncache_peer %s sibling %u %u name=%s no-digest no-netdb-exchange"
                      "%s connect-timeout=1",
                      s->proxy.host, uses_tls ? (unsigned)in->settings->tls_port : s->proxy.port,
                      s->icp_port, s->name, may_keep ? "" : " proxy-only");
        if (uses_tls)
            write_peer_tls(where, s, out);
        cd_buf_puts(out, "\n");
        cd_buf_printf(out, "acl peerd_to_%zu note peerd_ %s\n", i + 1, s->name);
        cd_buf_printf(out, "cache_peer_access %s allow peerd_to_%zu\n", s->name, i + 1);
        cd_buf_printf(out, "cache_peer_access %s deny all\n", s->name);
    }
}
