#include "plugin/nginx/by_config/access_log.h"

/* nginx writes quotes, backslashes and all that is not printable ASCII as \xHH. */
static bool unescape(slice text, nginx_text *out)
{
    nginx_text_clear(out);
    for (const char *escape; (escape = memchr(text.at, '\\', text.len));) {
        nginx_text_put(out, (slice){text.at, (size_t)(escape - text.at)});
        text = slice_from(text, (size_t)(escape - text.at));
        uint64_t code;
        if (text.len < 4 || escape[1] != 'x' || !slice_to_uint((slice){escape + 2, 2}, 16, &code))
            return false;
        nginx_text_put(out, (slice){&(char){(char)code}, 1});
        text = slice_from(text, 4);
    }
    nginx_text_put(out, text);
    return true;
}

bool nginx_request_parse(slice line, nginx_request *request)
{
    request->method = slice_word(&line);
    const slice status = slice_word(&line);
    request->cache_status = slice_word(&line);
    line = slice_trim(line);
    if (status.len != 3 || !slice_to_uint(status, 10, &request->status) || line.len == 0)
        return false;
    return unescape(line, &request->key);
}

bool nginx_purge_parse(slice line, uint64_t *logged_ms, nginx_request *request)
{
    slice fraction = slice_word(&line);
    const slice whole = slice_until(&fraction, '.');
    uint64_t seconds;
    uint64_t ms;
    if (!slice_to_uint(whole, 10, &seconds) || seconds > UINT32_MAX)
        return false;
    if (fraction.len != 3 || !slice_to_uint(fraction, 10, &ms))
        return false;
    *logged_ms = 1000 * seconds + ms;
    return nginx_request_parse(line, request) && slice_is(request->method, "PURGE");
}

void nginx_purge_log_path(const char *access_log, cd_buf *path)
{
    const char *suffix = strrchr(access_log, '.');
    if (!suffix || strcmp(suffix, ".log") != 0)
        suffix = strchr(access_log, '\0');
    cd_buf_printf(path, "%.*s-purges%s", (int)(suffix - access_log), access_log, suffix);
}
