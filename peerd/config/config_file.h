/* The config file: "key = value" lines, with comments after # or ;. Section headings are ignored.
 */
#ifndef PEERD_CONFIG_FILE_H
#define PEERD_CONFIG_FILE_H

#include "digest/util/options.h"

/* A NULL path sets nothing. Errors start with "FILE:LINE: ". */
bool config_file_read(const char *path, const option_group *groups, cd_error *err);

#endif
