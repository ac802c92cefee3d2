#include "plugin/nginx/module/notices.h"

#include "plugin/nginx/module/handover.h"
#include "plugin/nginx/module/purge_location.h"
#include "plugin/nginx/module/purges.h"
#include "plugin/nginx/module/removals.h"

static void on_opened(slice tag_header)
{
    if (link_follows_purges())
        purges_begin(tag_header);
    purges_send_backlog();
}

static void on_notice(const main_settings *settings, slice notice)
{
    if (!purges_take_notice(notice) && !removals_take_notice(settings, notice) &&
        !handover_take_notice(settings, notice))
        purge_location_take_notice(notice);
}

const link_listener notices = {on_opened, on_notice, purge_location_fail_all};
