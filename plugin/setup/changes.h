/* Changes to files that are first planned, and then shown, or applied and perhaps reverted. */
#ifndef PLUGIN_SETUP_CHANGES_H
#define PLUGIN_SETUP_CHANGES_H

#include "plugin/setup/files.h"

enum { MAX_CHANGES = 32 };

typedef enum file_kind {
    FILE_EDITED,    /* the site's, with the edits of marks.h */
    FILE_GENERATED, /* all ours */
    FILE_SECRET,    /* its text is never shown, nor copied into the record */
} file_kind;

typedef struct file_change {
    file_path path; /* with symbolic links resolved */
    file_kind kind;
    bool needs_restart;  /* a reload does not put it into effect */
    bool owns_directory; /* that is made with the file, and removed with it if it is empty */
    file_state before;
    file_state after;
} file_change;

/* All zeros is an empty list. */
typedef struct change_list {
    file_change items[MAX_CHANGES];
    size_t count;
} change_list;

/* The list's entry for a file, whose `after` the caller changes. A new file is root's, mode 644. */
file_change *changes_open(change_list *list, const char *path, file_kind kind, cd_error *err);
/* Plans a generated file with this text. */
file_change *changes_generate(change_list *list, const char *path, const cd_buf *text,
                              cd_error *err);
void changes_free(change_list *list);

bool change_is_needed(const file_change *change);
bool changes_are_needed(const change_list *list);
bool changes_need_restart(const change_list *list);

bool changes_print_diffs(const change_list *list, cd_error *err);
/* One line for each file. */
void changes_print_summary(const change_list *list);

/* After a failure, revert. */
bool changes_apply(const change_list *list, cd_error *err);
/* Says on standard error what it could not put back, and then returns false. */
bool changes_revert(const change_list *list);

#endif
