/*
 * The checks of `digestctl doctor` that hold for any proxy. They read only a node's status, so
 * peerd makes them for the view of the mesh, and digestctl for a peerd of any release.
 */
#ifndef PEERD_STATUS_CHECKS_H
#define PEERD_STATUS_CHECKS_H

#include <jansson.h>

/* Both append findings, as plugin_finding() makes them. */
void checks_of_node(const json_t *status, json_t *findings);
/* Takes one of the status's "siblings". */
void checks_of_sibling(const json_t *sibling, json_t *findings);

#endif
