/* digestctl resync, pause and resume. They print nothing when they succeed. */
#include "peerd/ctl/ctl.h"
#include "peerd/ctl/link.h"

bool ctl_admin(const invocation *call, cd_error *err)
{
    json_t *reply = link_query(call->socket_path, call->command,
                               call->operand_count ? call->operands[0] : "", err);
    json_decref(reply);
    return reply != NULL;
}
