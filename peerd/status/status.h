/* The node's figures, from the two .def tables, as JSON and as Prometheus metrics. */
#ifndef PEERD_STATUS_H
#define PEERD_STATUS_H

#include "peerd/node/node.h"

json_t *status_json(const node *n);
void status_write_metrics(const node *n, cd_buf *out);

#endif
