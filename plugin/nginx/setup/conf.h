/* Reads nginx.conf as nginx does: words, quotes, comments, blocks and includes. */
#ifndef PLUGIN_NGINX_SETUP_CONF_H
#define PLUGIN_NGINX_SETUP_CONF_H

#include "plugin/setup/files.h"

enum { NGINX_KEPT_WORDS = 3 };

/* Valid only during the visit. */
typedef struct nginx_directive {
    slice words[NGINX_KEPT_WORDS]; /* its name and first arguments, unquoted; empty past the last */
    bool opens_block;
    unsigned depth; /* of the blocks around it */
    bool in_http;   /* at any depth */
    const char *path;
    slice file_text;
    uint64_t line;
    size_t end; /* the offset after its ';' or '{' */
} nginx_directive;

/* An `include` is visited before its files. False ends the walk, with the error that it has set. */
typedef bool nginx_conf_visitor(void *context, const nginx_directive *directive, cd_error *err);

/*
 * Errors start with the file and line. An include of a file that does not exist is passed over, as
 * it may be yet to be written.
 */
bool nginx_conf_walk(const char *path, nginx_conf_visitor *visit, void *context, cd_error *err);

#endif
