/* Options, each declared once in a table that yields flags, config keys and help. */
#ifndef UTIL_OPTIONS_H
#define UTIL_OPTIONS_H

#include <stddef.h>
#include <stdint.h>
#include <stdio.h>

#include "cabdigest/error.h"

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

typedef struct option_entry option;

typedef struct option_type {
    /* The error continues the sentence `NAME "TEXT" ...`, as in "is not a number". */
    bool (*parse)(const option *opt, const char *text, void *field, cd_error *err);
    void (*release)(void *field); /* optional */
    bool single;                  /* a second value replaces the first */
} option_type;

/* A table ends with an entry that has no name. */
struct option_entry {
    const char *name;
    const char *value; /* its name in the help, or NULL for a switch */
    const option_type *type;
    size_t offset;      /* of its field in the group's settings */
    const char *preset; /* the default, as a user would write it */
    const char *help;
    double min; /* for numbers */
    double max;
    const char *(*choice)(size_t i); /* for option_choice: the `i`th, or NULL past the last */
    char letter;
    bool flag_only; /* not a config key */
};

typedef struct text_list {
    char **items;
    size_t count;
} text_list;

bool text_list_add(text_list *list, const char *text, size_t len);
void text_list_free(text_list *list);

extern const option_type option_switch; /* bool */
extern const option_type option_text;   /* char *, owned */
extern const option_type option_texts;  /* text_list; the option may repeat */
extern const option_type option_choice; /* const char *, from `choice` */
extern const option_type option_number; /* double */
extern const option_type option_count;  /* uint64_t; takes k and M for thousands and millions */

/* A list of groups ends with one that has no table. */
typedef struct option_group {
    const char *title;
    const option *table;
    void *settings;        /* zeroed at first */
    text_list *transcript; /* optional; gets "name=text" for each value set */
} option_group;

bool options_preset(const option_group *groups, cd_error *err);
/*
 * Sets a config key. `given`, which may be NULL, remembers what one source has set, so that a value
 * that replaces another from the same source is logged as a warning.
 */
bool options_set(const option_group *groups, const char *name, const char *text, text_list *given,
                 cd_error *err);
/* Takes flags, and moves what is not a flag to `argv[*first_operand]` and after. It warns likewise.
 */
bool options_parse(const option_group *groups, int argc, char **argv, int *first_operand,
                   cd_error *err);
/* The same, with `given` as for options_set(). */
bool options_parse_noting(const option_group *groups, int argc, char **argv, int *first_operand,
                          text_list *given, cd_error *err);
void options_print_help(const option_group *groups, FILE *out);
void options_release(const option_group *groups);

#endif
