/* Varnish's part of `digestctl setup`. */
#ifndef PLUGIN_VARNISH_SETUP_SETUP_H
#define PLUGIN_VARNISH_SETUP_SETUP_H

#include "plugin/setup/proxy.h"

extern const proxy_setup varnish_setup;

/* What setup needs to know of a VCL file. */
typedef struct vcl_outline {
    size_t include_offset; /* after the version, and after its line if only a comment follows */
    slice included;        /* the name in an include of peerd.vcl, or empty */
    uint64_t import_line;  /* of an `import peerd`, or 0 */
    uint64_t label_line;   /* of a `return (vcl(LABEL))`, or 0 */
} vcl_outline;

/* The error starts with the line's number. */
bool vcl_outline_read(slice text, vcl_outline *outline, cd_error *err);

#endif
