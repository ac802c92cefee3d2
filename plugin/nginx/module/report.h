/* Tells peerd how a miss goes, which ends its leases, and keeps its copy in order with purges. */
#ifndef PLUGIN_NGINX_MODULE_REPORT_H
#define PLUGIN_NGINX_MODULE_REPORT_H

#include "plugin/nginx/module/purges.h"
#include "plugin/nginx/module/stamp.h"
#include "plugin/nginx/module/upstream.h"

/* Set `subject`, and zero the rest. */
typedef struct miss_report {
    const miss_subject *subject;
    bool holds_url; /* peerd may have granted this lease, or the next */
    bool holds_variant;
    cd_fetch_id fetch; /* set it, after report_fetching(), before a sibling's copy is used */

    const upstream_control *control;
    ngx_http_cache_t *cache;
    bool is_fetching; /* from the origin */
    bool is_storing;  /* nginx is writing the response to a file */
    bool is_overtaken;
    arriving_copy arriving;
    nginx_note stale_note; /* of the expired file that the request has found, if any */
    off_t stale_body_start;
} miss_report;

/* Once for each miss, before peerd is asked. It counts as fetching from then on. */
void report_begin(miss_report *report, const upstream_control *control);
/* Set it just before the origin is asked, and clear it before a sibling is. */
void report_fetching(miss_report *report, bool is_fetching);
/* Ends the leases. `event` is "fetch-failed", "origin-failed" or "uncacheable". */
void report_release(miss_report *report, const char *event);

/* Sends an event that ends with the object's name and the URL that visitors know it by. */
void report_about(const miss_report *report, const char *event, slice argument);

/* At the head of a response that goes through nginx's upstream, the origin's or a sibling's. */
void report_response(miss_report *report, const upstream_control *control);
/* Siblings can now read the origin's response as it arrives. */
void report_streaming(const miss_report *report);
/* At the upstream's end. The leases stay if nginx may go on to fetch in another location. */
void report_end(miss_report *report, const upstream_control *control, ngx_int_t code);
/* At the request's end. */
void report_close(miss_report *report);

/* A sibling's copy, which has this head. */

/* Ask before it is used, and again just before its file is put in place. */
cd_cover report_check_copy(const miss_report *report, slice head);
/* What follows the head in a file that the module writes itself. It may be empty. */
slice report_note(const miss_report *report, slice head);

#endif
