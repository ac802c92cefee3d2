#include "peerd/ctl/setup/settings.h"

#include <ctype.h>
#include <stdlib.h>
#include <strings.h>

#include "digest/util/path.h"
#include "peerd/config/config_file.h"
#include "plugin/setup/marks.h"

/* The block's first line. Its number rises when a default that setup has written changes. */
#define DEFAULTS_MARK "# Defaults: version 2"

const char *setup_default_config(void)
{
    return SYSCONF_DIR "/peerd.conf";
}

static void append(setting_list *list, setting s, const char *value)
{
    setting *items = realloc(list->items, (list->count + 1) * sizeof *items);
    if (!items) {
        list->failed = true;
        return;
    }
    s.value = strdup(value);
    list->failed |= !s.value;
    list->items = items;
    items[list->count++] = s;
}

typedef struct reading {
    setting_list *list;
    line_range block;
} reading;

static bool take(void *context, const char *key, const char *value, uint64_t line, cd_error *err)
{
    const reading *r = context;
    char name[128];
    snprintf(name, sizeof name, "%s", key);
    for (char *c = name; *c; c++)
        *c = (char)(*c == '_' ? '-' : tolower((unsigned char)*c));
    const option *opt = config_option(slice_of(name));
    if (!opt)
        return CD_FAIL(err, CD_INVALID, "there is no setting \"%s\"", name);
    if (line > r->block.first && line < r->block.last)
        append(r->list, (setting){.key = opt->name, .source = FROM_SETUP}, value);
    else
        append(r->list, (setting){.key = opt->name, .source = FROM_OPERATOR, .line = line}, value);
    return true;
}

bool settings_read(setting_list *list, file_change *file, cd_error *err)
{
    *list = (setting_list){.file = file};
    if (!file->before.exists)
        return true;
    config c;
    const bool is_valid = config_load_file(&c, file->path.text, err);
    config_free(&c);
    if (!is_valid)
        return false;
    const slice text = buf_text(&file->before.text);
    reading r = {list, marks_find_block(text)};
    list->has_earlier_defaults = r.block.first > 0 && !slice_has(text, DEFAULTS_MARK);
    return config_file_walk(file->path.text, take, &r, err);
}

void settings_free(setting_list *list)
{
    for (size_t i = 0; i < list->count; i++)
        free(list->items[i].value);
    free(list->items);
    *list = (setting_list){0};
}

void settings_apply_flags(setting_list *list, const text_list *flags)
{
    for (size_t i = 0; i < flags->count; i++) {
        slice value = slice_of(flags->items[i]);
        const option *opt = config_option(slice_until(&value, '='));
        const slice form = slice_of(opt->value ? opt->value : "");
        const bool is_path =
            slice_is(form, "FILE") || slice_is(form, "DIR") || slice_is(form, "PATH");
        full_path absolute;
        path_make_absolute(value.at, &absolute);
        settings_set(list, opt->name, is_path ? absolute.text : value.at, FROM_FLAG);
    }
}

const setting *settings_find(const setting_list *list, const char *key)
{
    for (size_t i = list->count; i-- > 0;)
        if (list->items[i].value && strcmp(list->items[i].key, key) == 0)
            return &list->items[i];
    return NULL;
}

static bool parse_sibling(const char *key, const char *value, sibling_spec *spec)
{
    if (strcmp(key, "sibling") != 0 && strcmp(key, "sibling-dns") != 0)
        return false;
    const option *opt = config_option(slice_of(key));
    sibling_list parsed = {0};
    const bool ok = opt->type->parse(opt, value, &parsed, NULL);
    if (ok)
        *spec = parsed.items[0];
    opt->type->release(&parsed);
    return ok;
}

bool setting_to_sibling(const setting *s, sibling_spec *spec)
{
    return s->value && parse_sibling(s->key, s->value, spec);
}

/* Siblings are known by their names, and names in DNS by their hosts. */
static bool is_replaced_by(const setting *s, const char *key, const char *value)
{
    if (!s->value || strcmp(s->key, key) != 0)
        return false;
    sibling_spec old;
    sibling_spec new;
    if (!setting_to_sibling(s, &old) || !parse_sibling(key, value, &new))
        return config_option(slice_of(key))->type->single || strcmp(s->value, value) == 0;
    if (*old.name)
        return strcasecmp(old.name, new.name) == 0;
    return strcasecmp(old.proxy.host, new.proxy.host) == 0;
}

void settings_remove(setting_list *list, size_t index)
{
    free(list->items[index].value);
    list->items[index].value = NULL;
}

/* A line of the block keeps its place, so that a second run writes the same text. */
void settings_set(setting_list *list, const char *key, const char *value, setting_source source)
{
    bool is_set = false;
    for (size_t i = list->count; i-- > 0;) {
        setting *s = &list->items[i];
        if (!is_replaced_by(s, key, value))
            continue;
        if (is_set || (s->line && strcmp(s->value, value) != 0)) {
            settings_remove(list, i);
            continue;
        }
        char *copy = strdup(value);
        list->failed |= !copy;
        free(s->value);
        s->value = copy;
        s->source = source;
        is_set = true;
    }
    if (!is_set)
        append(list, (setting){.key = config_option(slice_of(key))->name, .source = source}, value);
}

void settings_suggest(void *list, const char *key, const char *value)
{
    if (!settings_find(list, key))
        settings_set(list, key, value, FROM_SETUP);
}

bool settings_to_config(const setting_list *list, config *c, cd_error *err)
{
    text_list pairs = {0};
    cd_buf pair = {0};
    bool failed = list->failed;
    for (size_t i = 0; i < list->count; i++) {
        if (!list->items[i].value)
            continue;
        cd_buf_clear(&pair);
        cd_buf_printf(&pair, "%s=%s", list->items[i].key, list->items[i].value);
        failed |= pair.failed;
        failed |= !text_list_add(&pairs, buf_text(&pair).at, pair.len);
    }
    const bool ok = config_load_settings(c, &pairs, err);
    cd_buf_free(&pair);
    text_list_free(&pairs);
    if (failed)
        return CD_FAIL_MEMORY(err);
    return ok;
}

bool settings_write(const setting_list *list, cd_error *err)
{
    cd_buf *text = &list->file->after.text;
    cd_buf block = {0};
    cd_buf_puts(&block, DEFAULTS_MARK "\n");
    bool ok = true;
    for (size_t i = 0; ok && i < list->count; i++) {
        const setting *s = &list->items[i];
        if (s->line && !s->value)
            marks_disable(text, (line_range){s->line, s->line});
        else if (!s->line && s->value)
            ok = config_file_put(&block, slice_of(s->key), slice_of(s->value), err);
    }
    marks_set_block(text, buf_text(&block));
    text->failed |= block.failed;
    cd_buf_free(&block);
    return ok;
}
