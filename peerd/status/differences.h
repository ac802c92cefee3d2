/* Where the nodes' settings, versions and zones differ. */
#ifndef PEERD_STATUS_DIFFERENCES_H
#define PEERD_STATUS_DIFFERENCES_H

#include <jansson.h>

/*
 * Gives one of doctor's findings for each difference among the rows of the view of the mesh. Only
 * what a plugin says must match is a fault.
 */
json_t *differences_of(const json_t *rows);

#endif
