/* The command that sets up the next node to match this one. */
#ifndef PEERD_CTL_SETUP_NEXT_NODE_H
#define PEERD_CTL_SETUP_NEXT_NODE_H

#include "peerd/ctl/setup/plan.h"

void describe_next_node(const setup_plan *plan, cd_buf *out);

#endif
