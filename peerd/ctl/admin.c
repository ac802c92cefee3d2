/* digestctl purge, resync, pause and resume. They print nothing when they succeed. */
#include "peerd/ctl/ctl.h"
#include "peerd/ctl/link.h"

static bool purge(void *link, slice url, bool more, cd_error *err)
{
    (void)more;
    if (!link_queue(link, "purge", url, err))
        return false;
    return link_exchange(link, 0, NULL, NULL, err);
}

bool ctl_purge(const invocation *call, cd_error *err)
{
    peerd_connection link;
    if (!link_open(&link, call->socket_path, err))
        return false;
    bool ok = ctl_each_url(call->operands, call->operand_count, purge, &link, err);
    if (ok)
        ok = link_sync(&link, err);
    connection_reset(&link);
    return ok;
}

bool ctl_admin(const invocation *call, cd_error *err)
{
    json_t *reply = link_query(call->socket_path, call->command,
                               call->operand_count ? call->operands[0] : "", err);
    json_decref(reply);
    return reply != NULL;
}
