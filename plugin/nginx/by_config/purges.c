/* The PURGEs that nginx has answered itself, from the purge log or else the access log. */
#include "digest/util/moment.h"
#include "plugin/nginx/by_config/feed.h"

enum {
    HISTORY_BYTES = 16 << 20,
    UNSAVED_HISTORY_S = 60, /* without a state directory, nothing says when the last run ended */
    SAVING_LAG_S = 2,
    REPEAT_MS = 10000, /* within this, the access log has the purge log's line too */
    MAX_LOGGED = 1 << 16,
};

/* Stock nginx can answer a PURGE but deletes nothing, and a purge module leaves the variants. */
static void take_purge(nginx_feed *f, slice url, uint64_t age_ms)
{
    const plugin_host *host = f->host;
    const cd_purge purge = {
        .kind = CD_PURGE_URL, .text = url, .moment = cd_moment_before(moment_now(), age_ms)};
    host->report_purge(host->node, &purge, host->site->purge_siblings);
}

static bool identify(const nginx_feed *f, const nginx_request *request, nginx_text *url,
                     cd_key *url_key)
{
    if (request->status / 100 != 2 || request->key.overflowed)
        return false;
    if (!nginx_key_to_url(&f->settings->keys, nginx_text_slice(&request->key), url))
        return false;
    *url_key = cd_key_of_url(f->host->hasher, url->at, url->len);
    return true;
}

static bool on_purge_line(void *context, slice line)
{
    nginx_feed *f = context;
    nginx_purges *p = &f->purges;
    nginx_request request;
    uint64_t logged_ms;
    if (!nginx_purge_parse(line, &logged_ms, &request))
        return false;
    if (tail_is_history(p->log) && logged_ms / 1000 < p->history_from_s)
        return true;
    nginx_text url;
    cd_key url_key;
    if (!identify(f, &request, &url, &url_key))
        return true;
    const uint64_t now_ms = clock_unix_ms();
    const uint64_t ended_ms = logged_ms + 1; /* nginx rounds down */
    take_purge(f, nginx_text_slice(&url), now_ms > ended_ms ? now_ms - ended_ms : 0);
    cd_lru_use(&p->logged, cd_shorten(&url_key), uv_now(f->host->loop));
    cd_lru_trim(&p->logged, MAX_LOGGED);
    return true;
}

void nginx_purges_take_request(nginx_feed *f, const nginx_request *request)
{
    nginx_text url;
    cd_key url_key;
    if (!identify(f, request, &url, &url_key))
        return;
    if (!cd_lru_find(&f->purges.logged, cd_shorten(&url_key)))
        nginx_purges_catch_up(f);
    if (!cd_lru_find(&f->purges.logged, cd_shorten(&url_key)))
        take_purge(f, nginx_text_slice(&url), 0);
}

void nginx_purges_catch_up(nginx_feed *f)
{
    while (tail_poll(f->purges.log))
        continue;
}

static void on_log_grew(void *context)
{
    const nginx_feed *f = context;
    tail_poll(f->purges.log);
}

/* The log's history has the purges that came while peerd was down. */
static bool open_log(nginx_feed *f)
{
    nginx_purges *p = &f->purges;
    nginx_purge_log_path(f->settings->access_log, &p->log_path);
    if (p->log_path.failed)
        return false;
    p->log = tail_new((const char *)p->log_path.data, true, on_purge_line, f);
    if (!p->log)
        return false;
    const uint64_t saved_s = f->host->site->state_saved_s;
    p->history_from_s = (uint64_t)clock_unix_s() - UNSAVED_HISTORY_S;
    if (saved_s > SAVING_LAG_S)
        p->history_from_s = saved_s - SAVING_LAG_S;
    tail_rewind(p->log, HISTORY_BYTES);
    tail_watch(p->log, f->host->loop, on_log_grew);
    nginx_purges_catch_up(f);
    return true;
}

bool nginx_purges_start(nginx_feed *f)
{
    nginx_purges *p = &f->purges;
    cd_lru_init(&p->logged, sizeof(cd_lru_entry), uv_hrtime());
    if (!f->settings->access_log)
        return true;
    return open_log(f);
}

bool nginx_purges_poll(nginx_feed *f, bool is_access_log_read)
{
    nginx_purges *p = &f->purges;
    if (is_access_log_read)
        cd_lru_expire(&p->logged, REPEAT_MS, uv_now(f->host->loop));
    nginx_applier_poll(p->applier);
    return tail_poll(p->log);
}

void nginx_purges_stop(nginx_feed *f)
{
    nginx_purges *p = &f->purges;
    tail_free(p->log);
    cd_buf_free(&p->log_path);
    nginx_applier_free(p->applier);
    cd_lru_free(&p->logged);
}
