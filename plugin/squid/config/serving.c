#include "plugin/net/ip.h"
#include "plugin/squid/config/parts.h"

/* Where the siblings use ports of their own, there is no telling which one they expect of us. */
static void write_icp_port(const site *where, const squid_settings *settings, cd_buf *out)
{
    bool standard = true;
    for (size_t i = 0; i < where->sibling_count; i++)
        standard &= where->siblings[i].icp_port == DEFAULT_ICP_PORT;
    if (!settings->icp_port && !standard) {
        cd_buf_puts(out, "# Set icp_port to the port that the siblings have for this Squid, or\n"
                         "# give peerd squid-icp-port.\n");
        return;
    }
    const unsigned port = settings->icp_port ? (unsigned)settings->icp_port : DEFAULT_ICP_PORT;
    cd_buf_printf(
        out,
        "# Each worker needs its own port to get its own replies. Siblings ask the first.\n"
        "icp_port %u${process_number}\n",
        port / 10 == 314 ? 315U : 314U);
    /* Squid's `if` has no "or", and nests badly. */
    for (unsigned process = 0; process <= 1; process++)
        cd_buf_printf(out, "if ${process_number} = %u\nicp_port %u\nendif\n", process, port);
}

/* A proxy on any IPv4 loopback address connects from 127.0.0.1, unless it binds its own. */
static bool add_source_addresses(ip_list *sources, const ip_address *proxy)
{
    if (!ip_list_add(sources, proxy))
        return false;
    if (!ip_is_loopback(proxy))
        return true;
    const ip_address localhost = ip_localhost(proxy);
    return ip_list_add(sources, &localhost);
}

/* A name that does not resolve when Squid starts would stop it, so Squid is given addresses. */
static void write_addresses(const site *where, const char *acl, bool only_stock, cd_buf *out)
{
    ip_list sources = {0};
    for (size_t i = 0; i < where->sibling_count; i++) {
        if (only_stock && !where->siblings[i].foreign)
            continue;
        const char *host = where->siblings[i].proxy.host;
        ip_list found = {0};
        if (ip_list_resolve(&found, host) != 0)
            cd_buf_printf(out, "# %s has no address, so it is denied. Generate this again later.\n",
                          host);
        for (size_t k = 0; k < found.count; k++)
            out->failed |= !add_source_addresses(&sources, &found.items[k]);
        ip_list_free(&found);
    }
    for (size_t i = 0; i < sources.count; i++)
        cd_buf_printf(out, "acl %s src %s\n", acl, ip_format(&sources.items[i]).text);
    if (sources.count == 0)
        cd_buf_printf(out, "acl %s all-of !all\n", acl);
    ip_list_free(&sources);
}

/* Squid takes a request in origin form as http, so one that was forwarded for https gets a 504. */
static void write_sibling_port(const site *where, uint16_t number, cd_buf *out)
{
    endpoint port = where->listen;
    port.port = number;
    cd_buf_printf(out,
                  "http_port %s accel vhost name=peerd_siblings\n"
                  "acl peerd_port myportname peerd_siblings\n"
                  "acl peerd_http proto HTTP\n"
                  "acl peerd_for_https req_header X-Forwarded-Proto -i ^https\n"
                  "deny_info 504:ERR_ONLY_IF_CACHED_MISS peerd_for_https\n"
                  "http_access deny peerd_port peerd_http peerd_for_https\n",
                  endpoint_text(&port).text);
}

static void write_tls_port(const site *where, uint16_t number, cd_buf *out)
{
    endpoint port = where->listen;
    port.port = number;
    cd_buf_printf(out,
                  "https_port %s tls-cert=%s tls-key=%s name=peerd_tls\n"
                  "acl peerd_tls_port myportname peerd_tls\n"
                  "http_access deny peerd_tls_port\n",
                  endpoint_text(&port).text, where->tls_cert, where->tls_key);
}

/*
 * An asking Squid goes on to the origin only after certain statuses, and only if the body is under
 * its read_ahead_gap of 16 KB. TCP_RESET gives it a reset, or else a 403 of five bytes.
 */
static void write_error_rules(cd_buf *out)
{
    cd_buf_puts(out, "\n# No error of this Squid's may reach a sibling's client.\n"
                     "acl peerd_any_error http_status 400-409 411 413-415 417-599\n"
                     "acl peerd_unavailable http_status 504\n"
                     "acl peerd_large rep_header Content-Length [0-9]{5}\n"
                     "http_reply_access deny peerd_any_error !peerd_unavailable peerd_serving"
                     " peerd_reset\n"
                     "http_reply_access deny peerd_unavailable peerd_large peerd_serving"
                     " peerd_reset\n");
}

/*
 * Where Squid 6 ignores the Range of a disk hit, it still leaves out the bytes before the range,
 * and so garbles the body. Squid 5 does that for any hit.
 */
static void write_range_rules(cd_buf *out)
{
    cd_buf_puts(out, "\n# A sibling is refused a range that this Squid might ignore.\n"
                     "acl peerd_range req_header Range .\n"
                     "acl peerd_range_without_offset req_header Range ^bytes=0?-\n"
                     "acl peerd_ranges req_header Range ,\n"
                     "acl peerd_if_range req_header If-Range .\n"
                     "acl peerd_ok http_status 200\n"
                     "acl peerd_length rep_header Content-Length .\n"
                     "acl peerd_honours_range all-of !peerd_ranges !peerd_if_range peerd_ok"
                     " peerd_length\n"
                     "http_reply_access deny peerd_range !peerd_range_without_offset"
                     " !peerd_unavailable !peerd_honours_range peerd_serving peerd_reset\n");
}

/*
 * Squid removes header lines by name, and the origin's must stay. Each rule sees the lines that are
 * left, joined by commas, and Squid's own is the last. X-Cache shows only its first line, so Via
 * tells whether that is from a proxy upstream. Squid 5 adds X-Cache-Lookup, and no Cache-Status.
 */
static void write_own_header_rules(cd_buf *out)
{
    cd_buf_puts(out,
                "\n# A Squid sibling gets the origin's headers without this Squid's own.\n"
                "acl peerd_via_others rep_header Via ,\n"
                "acl peerd_own_x_cache rep_header X-Cache ^(HIT|MISS)[[:space:]]from\n"
                "acl peerd_squid_5 rep_header X-Cache-Lookup .\n"
                "acl peerd_own_via rep_header Via ^[^,]*[(]squid[^,]*$\n"
                "reply_header_access X-Cache deny peerd_serving peerd_squid_5 peerd_own_x_cache"
                " !peerd_via_others\n"
                "reply_header_access X-Cache-Lookup deny peerd_serving !peerd_via_others\n"
                "reply_header_access Via deny peerd_serving peerd_own_via\n"
                "acl peerd_one_status rep_header Cache-Status ^[^,]*$\n"
                "acl peerd_two_statuses rep_header Cache-Status ^[^,]*,[^,]*$\n"
                "acl peerd_after_status note peerd_status_\n"
                "acl peerd_mark_status annotate_transaction peerd_status_=1\n"
                "reply_header_access Cache-Status deny peerd_serving peerd_one_status"
                " !peerd_squid_5\n"
                "reply_header_access Cache-Status deny peerd_serving peerd_two_statuses"
                " peerd_after_status !peerd_squid_5\n"
                "reply_header_access Cache-Status deny peerd_serving peerd_mark_status !all\n");
}

/* The site's own refusal could be a 407, which the asking Squid would pass to its client. */
static void write_admission(const site *where, cd_buf *out)
{
    cd_buf_puts(out,
                "acl peerd_asking all-of peerd_siblings peerd_read peerd_if_cached !manager\n");
    bool has_stock_sibling = false;
    for (size_t i = 0; i < where->sibling_count; i++)
        has_stock_sibling |= where->siblings[i].foreign != NULL;
    if (has_stock_sibling && where->credential_count > 0) {
        cd_buf_puts(out, "# A Squid without peerd has only its address to show.\n");
        write_addresses(where, "peerd_stock", true, out);
        cd_buf_puts(out, "http_access allow peerd_asking peerd_stock peerd_mark_admitted\n");
    }
    cd_buf_puts(out, "http_access allow peerd_asking peerd_admit\n"
                     "acl peerd_asker req_header " SQUID_ASKER_HEADER " .\n"
                     "acl peerd_serving all-of peerd_admitted peerd_asker\n"
                     "acl peerd_reset src all\n"
                     "deny_info TCP_RESET peerd_reset\n"
                     "http_access deny peerd_asking peerd_asker peerd_reset\n"
                     "acl peerd_asker_stores req_header " SQUID_ASKER_HEADER " stores\n"
                     "acl peerd_aged rep_header Age [1-9]\n"
                     "reply_header_add " SQUID_COPY_HEADER " 1 peerd_serving peerd_asker_stores"
                     " peerd_aged\n");
}

void squid_write_serving(const config_input *in, cd_buf *out)
{
    const squid_settings *settings = in->settings;
    cd_buf_puts(out, "\n# Siblings may ask for what is cached, and for nothing else.\n");
    write_addresses(in->where, "peerd_siblings", false, out);
    if (settings->sibling_port)
        write_sibling_port(in->where, (uint16_t)settings->sibling_port, out);
    write_admission(in->where, out);
    if (settings->tls_port)
        write_tls_port(in->where, (uint16_t)settings->tls_port, out);
    if (settings->sibling_port)
        cd_buf_puts(out, "http_access deny peerd_port\n");
    cd_buf_puts(out, "icp_access allow peerd_siblings\n"
                     "icp_access allow peerd_control_address\n"
                     "icp_hit_stale on\n");
    write_icp_port(in->where, settings, out);
    cd_buf_puts(out, "# Two Squids that collapsed onto each other's misses would both hang.\n"
                     "acl peerd_icp transaction_initiator icp\n"
                     "collapsed_forwarding_access deny peerd_icp\n"
                     "collapsed_forwarding_access deny peerd_if_cached peerd_siblings\n");
    write_error_rules(out);
    write_range_rules(out);
    if (!in->conf->filters_all_reply_headers) /* a rule for one header would override the site's */
        write_own_header_rules(out);
}
