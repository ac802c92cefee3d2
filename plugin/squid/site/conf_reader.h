/*
 * Reads squid.conf as Squid does: comments, continued lines, macros, conditionals and includes. It
 * knows no other directive, and gives each to a visitor in the order in which Squid applies them.
 *
 * Macros have the values that the first worker sees. A relative include is taken from the folder of
 * the first file. An include that matches nothing is passed over, as it may be yet to be written.
 */
#ifndef PLUGIN_SQUID_SITE_CONF_READER_H
#define PLUGIN_SQUID_SITE_CONF_READER_H

#include "digest/core/slice.h"
#include "digest/util/options.h"

/* The comments that enclose the output of `digestctl config squid`. A file's end also closes it. */
#define SQUID_CONFIG_START "# Peering for "
#define SQUID_CONFIG_END "# End of peering."

/* The helper has this argument where those lines send proofs, and have them checked. */
#define HELPER_PROOFS_FLAG "--proofs"

/* Valid only during the visit. */
typedef struct squid_directive {
    slice name;
    slice arguments; /* take them with squid_conf_word() */
    const char *path;
    uint64_t first_line;
    uint64_t last_line;
    bool is_generated;
} squid_directive;

/* An `include` is visited before its files. False ends the walk, with the error that it has set. */
typedef bool squid_conf_visitor(void *context, const squid_directive *directive, cd_error *err);

/*
 * Errors start with the file and line. `sources` may be NULL. It gets each file that was tried and
 * each folder that an include names: the result can change only if one of those does.
 */
bool squid_conf_walk(const char *path, squid_conf_visitor *visit, void *context, text_list *sources,
                     cd_error *err);

/* Takes the next argument, without its quotes. It is empty at the end, and at a comment. */
slice squid_conf_word(slice *arguments);
/* The same for a regular expression, where quotes are text and a backslash can protect a space. */
slice squid_conf_regex(slice *arguments);
/* Takes a number and a unit, such as "1.5 minutes". */
bool squid_conf_seconds(slice *arguments, double *seconds, cd_error *err);

#endif
