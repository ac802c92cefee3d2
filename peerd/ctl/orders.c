/* digestctl purge, reload, resync, pause and resume. They print nothing when they succeed. */
#include "peerd/ctl/ctl.h"
#include "peerd/ctl/link.h"

static bool purge(void *link, slice url, bool more, cd_error *err)
{
    (void)more;
    link_queue(link, slice_of("purge"), url);
    return link_exchange(link, 0, NULL, NULL, err);
}

bool ctl_purge(const invocation *call, cd_error *err)
{
    peerd_link *link = link_open(call->socket_path, err);
    const bool ok = link && ctl_each_url(call->operands, call->operand_count, purge, link, err) &&
                    link_sync(link, err);
    link_close(link);
    return ok;
}

bool ctl_order(const invocation *call, cd_error *err)
{
    json_t *reply = link_ask(call->socket_path, call->command,
                             call->operand_count ? call->operands[0] : "", err);
    json_decref(reply);
    return reply != NULL;
}
