/* The VCL. doc/varnish.md says how it interacts with the site's own. */
#include <inttypes.h>

#include "plugin/varnish/varnish.h"

/* It continues the vcl_recv of write_access(). */
static const char serving[] =
    "        if (req.method !~ \"^(GET|HEAD)$\") {\n"
    "            return (synth(504));\n"
    "        }\n"
    "        if (peerd.wants_copy()) {\n"
    "            # Another Varnish has put this request through its vcl_recv and vcl_hash.\n"
    "            return (hash);\n"
    "        }\n"
    "    }\n"
    "}\n"
    "\n"
    "sub vcl_hash {\n"
    "    if (peerd.intervenes() && peerd.from_sibling() && peerd.wants_copy()) {\n"
    "        return (lookup);\n"
    "    }\n"
    "}\n"
    "\n"
    "sub vcl_hit {\n"
    "    if (peerd.intervenes()) {\n"
    "        if (!peerd.from_sibling()) {\n"
    "            # The object was purged while it was being fetched.\n"
    "            return (pass);\n"
    "        }\n"
    "        if (!peerd.may_share()) {\n"
    "            return (synth(504));\n"
    "        }\n"
    "        if (peerd.wants_copy()) {\n"
    "            return (deliver);\n"
    "        }\n"
    "    }\n"
    "}\n"
    "\n"
    "sub vcl_miss {\n"
    "    if (peerd.from_sibling()) {\n"
    "        return (synth(504));\n"
    "    }\n"
    "    peerd.note_request();\n"
    "    if (req.hash_always_miss) {\n"
    "        peerd.note_purge();\n"
    "    } else if (req.ttl > 0s) {\n"
    "        # A sibling's copy may be older than the site allows here.\n"
    "        peerd.skip_siblings();\n"
    "    }\n"
    "}\n"
    "\n"
    "sub vcl_pass {\n"
    "    if (peerd.from_sibling()) {\n"
    "        return (synth(504));\n"
    "    }\n"
    "}\n"
    "\n"
    "sub vcl_pipe {\n"
    "    if (peerd.from_sibling()) {\n"
    "        return (synth(504));\n"
    "    }\n"
    "}\n"
    "\n"
    "sub vcl_purge {\n"
    "    if (!peerd.from_sibling()) {\n"
    "        peerd.note_purge();\n"
    "    }\n"
    "}\n"
    "\n"
    "sub vcl_deliver {\n"
    "    if (peerd.intervenes()) {\n"
    "        if (!peerd.from_sibling()) {\n"
    "            # A sibling's stale copy is now cached here, and the site's rules decide on it.\n"
    "            return (restart);\n"
    "        }\n"
    "        if (!peerd.share()) {\n"
    "            return (synth(504));\n"
    "        }\n"
    "        if (peerd.wants_copy()) {\n"
    "            return (deliver);\n"
    "        }\n"
    "    }\n"
    "}\n"
    "\n"
    "sub vcl_synth {\n"
    "    if (peerd.from_sibling()) {\n"
    "        if (resp.reason != \"Not a sibling\") {\n"
    "            set resp.status = 504;\n"
    "        }\n"
    "        return (deliver);\n"
    "    }\n"
    "}\n";

static const char fetching[] =
    "\n"
    "# A miss tries the siblings that peerd selects. If none has the object, the site's own\n"
    "# fetch follows as if they had not been asked.\n"
    "sub vcl_backend_fetch {\n"
    "    if (peerd.ask_sibling()) {\n"
    "        return (fetch);\n"
    "    }\n"
    "}\n"
    "\n"
    "sub vcl_backend_response {\n"
    "    peerd.note_response();\n"
    "    if (peerd.asking_sibling()) {\n"
    "        if (!peerd.accept_response()) {\n"
    "            return (retry);\n"
    "        }\n"
    "        if (peerd.got_copy()) {\n"
    "            # Another Varnish has put this object through its vcl_backend_response.\n"
    "            return (deliver);\n"
    "        }\n"
    "    } else if (peerd.finds_last_resort()) {\n"
    "        return (retry);\n"
    "    }\n"
    "}\n"
    "\n"
    "sub vcl_backend_error {\n"
    "    if (peerd.asking_sibling() || peerd.finds_last_resort()) {\n"
    "        return (retry);\n"
    "    }\n"
    "}\n";

/* VCL's strings have no escapes. */
static bool check_quotable(const char *text, cd_error *err)
{
    for (const char *c = text; *c; c++)
        if (*c == '"' || (unsigned char)*c < ' ')
            return CD_FAIL(err, CD_INVALID,
                           "VCL cannot hold \"%s\"; choose a name without quotes or control "
                           "characters",
                           text);
    return true;
}

/* The siblings' own addresses come from peerd, so that the VCL does not change with them. */
static void write_access(const varnish_settings *settings, cd_buf *out)
{
    const bool has_acl = settings->allowed.count > 0;
    if (has_acl) {
        cd_buf_puts(out, "\nacl peerd_allowed -pedantic {\n");
        for (size_t i = 0; i < settings->allowed.count; i++) {
            const char *network = settings->allowed.items[i];
            const size_t len = strcspn(network, "/");
            cd_buf_printf(out, "    \"%.*s\"%s;\n", (int)len, network, network + len);
        }
        cd_buf_puts(out, "}\n");
    }
    cd_buf_printf(out,
                  "\n# Siblings get what is cached, and 504 for the rest.\n"
                  "sub vcl_recv {\n"
                  "    if (peerd.intervenes()) {\n"
                  "        if (!peerd.from_sibling()) {\n"
                  "            # This is the restart from vcl_deliver below.\n"
                  "            return (hash);\n"
                  "        }\n"
                  "        if (!peerd.is_sibling(remote.ip)%s) {\n"
                  "            return (synth(403, \"Not a sibling\"));\n"
                  "        }\n",
                  has_acl ? " && remote.ip !~ peerd_allowed" : "");
}

static void write_init(const site *where, const varnish_settings *settings, cd_buf *out)
{
    cd_buf_printf(out,
                  "\nsub vcl_init {\n"
                  "    peerd.configure(\"%s\", listener = \"%s\",\n"
                  "        lookup_timeout = %.0fms, sibling_timeout = %.0fms,\n"
                  "        stream_size = %" PRIu64 "B, collapse = %" PRIu32 "ms",
                  where->socket_path, settings->listener, 1000 * settings->lookup_timeout_s,
                  1000 * settings->sibling_timeout_s, settings->stream_bytes, where->collapse_ms);
    if (settings->listen.port != 0)
        cd_buf_printf(out, ",\n        address = \"%s\", port = %u", settings->listen.host,
                      settings->listen.port);
    if (settings->cache_status)
        cd_buf_puts(out, ",\n        cache_status = true");
    cd_buf_puts(out, ");\n}\n");
}

bool varnish_write_config(const site *where, const void *opaque, cd_buf *out, cd_error *err)
{
    const varnish_settings *settings = opaque;
    const full_path vmod = varnish_vmod_path(settings);
    if (!check_quotable(vmod.text, err) || !check_quotable(where->socket_path, err) ||
        !check_quotable(settings->listener, err))
        return false;
    /* The VMOD knows this file by its first words. */
    cd_buf_printf(out,
                  "# Peering for %s, from `digestctl config varnish`.\n"
                  "# Include this before the site's own subroutines.\n",
                  where->name);
    if (settings->listen.port == 0)
        cd_buf_printf(out, "# For the siblings, set varnish-listen, or give varnishd -a %s=:PORT\n",
                      settings->listener);
    cd_buf_printf(out, "\nimport peerd from \"%s\";\n", vmod.text);
    write_init(where, settings, out);
    write_access(settings, out);
    cd_buf_puts(out, serving);
    cd_buf_puts(out, fetching);
    return true;
}
