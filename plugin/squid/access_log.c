#include "plugin/squid/access_log.h"

#include "plugin/squid/escape.h"

typedef struct entry {
    slice method;
    slice result;
    slice hierarchy;
    slice server;
    slice named; /* the siblings that we named, joined by commas, or "-" */
    slice url;
    uint64_t status;
    bool url_escaped;
} entry;

static bool parse(slice line, entry *out)
{
    slice field[12];
    for (size_t i = 0; i < COUNT_OF(field); i++)
        field[i] = slice_word(&line);
    slice status = field[3];
    const slice result = slice_until(&status, '/');
    if (status.len > 0) {
        *out = (entry){.method = field[5], .result = result, .named = {"-", 1}, .url = field[6]};
    } else {
        *out = (entry){field[2], result, field[5], field[6], field[7], field[11], 0, true};
        status = field[4];
    }
    return out->url.len > 0 && slice_to_uint(status, 10, &out->status);
}

/* The log gives the address that served a hit. With one candidate there is no need for it. */
static bool served_by(const site *where, const entry *e, slice name)
{
    if (name.len == e->named.len)
        return true;
    for (size_t i = 0; i < where->sibling_count; i++)
        if (slice_is(name, where->siblings[i].name))
            return slice_is(e->server, where->siblings[i].proxy.host);
    return false;
}

static void report_outcome(const plugin_host *host, const entry *e)
{
    if (slice_is(e->named, "-"))
        return;
    const bool hit = slice_has(e->hierarchy, "SIBLING_HIT");
    for (slice rest = e->named; rest.len > 0;) {
        const slice name = slice_until(&rest, ',');
        if (!hit) {
            host->outcome(host->node, name, false);
        } else if (served_by(host->site, e, name) || rest.len == 0) {
            host->outcome(host->node, name, true); /* of the others, nothing is known */
            return;
        }
    }
}

bool squid_access_log_line(const plugin_host *host, slice line)
{
    entry e;
    if (!parse(line, &e))
        return false;
    if (!slice_is(e.method, "GET") || slice_has(e.result, "DENIED") ||
        slice_starts(e.result, "NONE"))
        return true;

    cd_buf plain = {0};
    if (e.url_escaped && slice_has(e.url, "%")) {
        squid_unescape(e.url, &plain);
        if (!plain.failed)
            e.url = (slice){(const char *)plain.data, plain.len};
    }
    const cd_key key = cd_key_of_url(host->hasher, e.url.at, e.url.len);
    cd_buf_free(&plain);
    host->request(host->node, &key, slice_has(e.result, "HIT") ? CD_HIT : CD_MISS);
    report_outcome(host, &e);
    return true;
}
