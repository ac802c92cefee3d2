#include "plugin/nginx/module/purges.h"

#include "digest/purge/history.h"
#include "digest/purge/lines.h"
#include "digest/util/moment.h"
#include "plugin/nginx/module/link.h"

enum { HISTORY_BYTES = 4 << 20, MAX_BACKLOG = 4096, MAX_TAG_HEADER_LEN = 255 };

typedef struct unsent_purge {
    ngx_queue_t link;
    cd_purge_kind kind;
    cd_moment moment;
    size_t len;
    char url[];
} unsent_purge;

static struct {
    cd_history *history;
    bool has_past;
    char tag_header[MAX_TAG_HEADER_LEN + 1];
    ngx_queue_t arriving;
    ngx_queue_t backlog;
    size_t backlog_count;
} purges = {.arriving = {&purges.arriving, &purges.arriving},
            .backlog = {&purges.backlog, &purges.backlog}};

void purges_begin(slice tag_header)
{
    if (!purges.history)
        purges.history = cd_history_new(moment_now() ^ (uint64_t)ngx_random() << 32, HISTORY_BYTES);
    purges.has_past = false;
    snprintf(purges.tag_header, sizeof purges.tag_header, "%.*s", (int)tag_header.len,
             tag_header.at);
    link_send("module seen 0");
}

slice purges_tag_header(void)
{
    return slice_of(purges.tag_header);
}

/* Copies on their way. */

cd_cover purges_check(const cd_copy *copy)
{
    if (link_follows_purges() && copy->fetch.inherited && !(purges.history && purges.has_past))
        return CD_COVERED_HARD;
    return purges.history ? cd_history_check(purges.history, copy, NULL) : CD_NOT_COVERED;
}

void purges_watch(arriving_copy *arriving)
{
    if (!arriving->watched.next) {
        ngx_queue_insert_tail(&purges.arriving, &arriving->watched);
    }
}

void purges_unwatch(arriving_copy *arriving)
{
    if (arriving->watched.next) {
        ngx_queue_remove(&arriving->watched);
    }
    arriving->watched.next = NULL;
}

static void remember(const cd_purge *purge)
{
    if (purge->mode == CD_PURGE_REFRESH)
        return;
    if (purges.history)
        cd_history_add(purges.history, purge);
    for (ngx_queue_t *at = ngx_queue_head(&purges.arriving); at != &purges.arriving;) {
        arriving_copy *arriving = CONTAINER_OF(at, arriving_copy, watched);
        at = ngx_queue_next(at);
        if (!cd_purge_covers(purge, &arriving->copy))
            continue;
        purges_unwatch(arriving);
        arriving->overtaken(arriving);
    }
}

bool purges_take_notice(slice notice)
{
    const slice word = slice_word(&notice);
    cd_purge purge;
    if (slice_is(word, "past") && cd_purge_parse(slice_trim(notice), &purge))
        remember(&purge);
    else if (slice_is(word, "past-end"))
        purges.has_past = true;
    else if (slice_is(word, "module") && slice_is(slice_word(&notice), "sync"))
        link_send("module seen%*s", NGX_SLICE(notice));
    else
        return false;
    return true;
}

/* The site's own purges. */

static bool send_order(cd_purge_kind kind, slice url, cd_moment moment)
{
    char command[sizeof(cd_words) + 32];
    const cd_purge purge = {.kind = kind, .text = url, .moment = moment};
    if (link_follows_purges())
        snprintf(command, sizeof command, "order-event %s", cd_purge_format(&purge).text);
    else if (kind != CD_PURGE_URL)
        return false;
    else
        *ngx_sprintf((u_char *)command, "invalidate %uL", (moment_now() - moment) / 1000) = '\0';
    return link_send_now(command, url);
}

static void drop_oldest(void)
{
    unsent_purge *oldest = CONTAINER_OF(ngx_queue_head(&purges.backlog), unsent_purge, link);
    purges.backlog.next = oldest->link.next;
    purges.backlog.next->prev = &purges.backlog;
    purges.backlog_count--;
    free(oldest);
}

void purges_send_backlog(void)
{
    while (purges.backlog_count > 0) {
        const unsent_purge *p = CONTAINER_OF(ngx_queue_head(&purges.backlog), unsent_purge, link);
        if (!send_order(p->kind, (slice){p->url, p->len}, p->moment))
            return;
        drop_oldest();
    }
}

void purges_order(cd_purge_kind kind, slice url)
{
    const cd_moment now = moment_now();
    remember(&(cd_purge){.kind = kind, .text = url, .moment = now});
    if (send_order(kind, url, now))
        return;
    unsent_purge *p = purges.backlog_count < MAX_BACKLOG ? malloc(sizeof *p + url.len) : NULL;
    if (!p) {
        ngx_log_error(NGX_LOG_ERR, ngx_cycle->log, 0,
                      "peerd is not taking purges, so the siblings will not get that of %*s",
                      NGX_SLICE(url));
        return;
    }
    *p = (unsent_purge){.kind = kind, .moment = now, .len = url.len};
    memcpy(p->url, url.at, url.len);
    ngx_queue_insert_tail(&purges.backlog, &p->link);
    purges.backlog_count++;
}

void purges_free(void)
{
    if (purges.backlog_count > 0)
        ngx_log_error(NGX_LOG_ERR, ngx_cycle->log, 0,
                      "peerd is not taking purges, so the siblings will not get %uz of them",
                      purges.backlog_count);
    while (purges.backlog_count > 0)
        drop_oldest();
    cd_history_free(purges.history);
    purges.history = NULL;
}
