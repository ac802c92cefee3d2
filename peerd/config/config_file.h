/* The config file: "key = value" lines, with comments after # or ;. Section headings are ignored.
 */
#ifndef PEERD_CONFIG_FILE_H
#define PEERD_CONFIG_FILE_H

#include "cabdigest/buf.h"
#include "digest/core/slice.h"
#include "digest/util/options.h"

/* A NULL path sets nothing. Errors start with "FILE:LINE: ". */
bool config_file_read(const char *path, const option_group *groups, cd_error *err);

/* Gives each setting with its key as written. False ends the walk, with the error that it set. */
typedef bool config_file_visitor(void *context, const char *key, const char *value, uint64_t line,
                                 cd_error *err);
bool config_file_walk(const char *path, config_file_visitor *visit, void *context, cd_error *err);

/* Appends a line that reads back as this very value. */
bool config_file_put(cd_buf *out, slice key, slice value, cd_error *err);

#endif
