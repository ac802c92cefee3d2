/*
 * peerd.conf as setup rewrites it. What setup sets stands in one marked block at the end. The
 * operator's own lines are kept, and are turned off only where a flag replaces them.
 */
#ifndef PEERD_CTL_SETUP_SETTINGS_H
#define PEERD_CTL_SETUP_SETTINGS_H

#include "peerd/config/config.h"
#include "plugin/setup/changes.h"

typedef enum setting_source {
    FROM_OPERATOR, /* a line outside the block */
    FROM_FLAG,
    FROM_SETUP, /* this run, or an earlier one */
} setting_source;

typedef struct setting {
    const char *key; /* as in its option table */
    char *value;     /* NULL once removed */
    setting_source source;
    uint64_t line; /* outside the block, or 0 */
} setting;

typedef struct setting_list {
    setting *items;
    size_t count;
    file_change *file;
    bool has_earlier_defaults; /* the block is from a release that recommended `keep = hot` */
    bool failed;               /* memory ran out */
} setting_list;

/* Where peerd.conf was installed. */
const char *setup_default_config(void);

/* Free the list either way. */
bool settings_read(setting_list *list, file_change *file, cd_error *err);
void settings_free(setting_list *list);

/* Takes each "key=value". Paths become absolute. */
void settings_apply_flags(setting_list *list, const text_list *flags);

/* The last with this key, or NULL. It is valid until the list next changes. */
const setting *settings_find(const setting_list *list, const char *key);
/* Replaces the key's value, or for a key that repeats, the value that is about the same thing. */
void settings_set(setting_list *list, const char *key, const char *value, setting_source source);
/* Sets a key that has no value. It is a setting_sink. */
void settings_suggest(void *list, const char *key, const char *value);
void settings_remove(setting_list *list, size_t index);

/* Reads a `sibling` or a `sibling-dns`. False for any other setting. */
bool setting_to_sibling(const setting *s, sibling_spec *spec);

/* Call config_free() either way. */
bool settings_to_config(const setting_list *list, config *c, cd_error *err);
/* Plans the file's new text. */
bool settings_write(const setting_list *list, cd_error *err);

#endif
