/* Tells peerd how a miss goes, which ends its leases and dates its copy for purges. */
#ifndef PLUGIN_NGINX_MODULE_REPORT_H
#define PLUGIN_NGINX_MODULE_REPORT_H

#include "plugin/nginx/module/subject.h"
#include "plugin/nginx/module/upstream.h"

typedef struct miss_report {
    const miss_subject *subject;
    bool holds_url; /* peerd may have granted this lease, or the next */
    bool holds_variant;
    bool is_fetching; /* peerd takes the next file to be from the origin */
} miss_report;

/* Sends only a change. Set it before the origin is asked, and clear it before a sibling is. */
void report_fetching(miss_report *report, bool is_fetching);
/* Ends the leases. `event` is "fetch-failed" or "uncacheable". */
void report_release(miss_report *report, const char *event);

/* At the origin's head. */
void report_response(miss_report *report, const upstream_control *control);
/* At the upstream's end. The leases stay if nginx may go on to fetch in another location. */
void report_end(miss_report *report, const upstream_control *control, ngx_int_t code);

#endif
