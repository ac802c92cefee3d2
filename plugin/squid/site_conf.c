#include "plugin/squid/site_conf.h"

#include <glob.h>
#include <limits.h>
#include <stdlib.h>

#define SYSTEM_LOGS "/var/log/squid/"
#define SYSTEM_CONF "/etc/squid/squid.conf"

enum { MAX_FILES = 1024 }; /* which also ends a file that includes itself */

static void note_directive(slice line, const char *our_log, site_conf *conf, text_list *files)
{
    const slice name = slice_word(&line);
    slice value = slice_word(&line);
    if (slice_is(name, "access_log") || slice_is(name, "cache_access_log")) {
        if (slice_starts(value, "stdio:") || slice_starts(value, "daemon:"))
            slice_until(&value, ':');
        conf->has_access_log = true;
        conf->uses_our_log |= our_log && slice_is(value, our_log);
    } else if (slice_is(name, "buffered_logs")) {
        conf->buffers_logs = slice_is(value, "on");
    } else if (slice_is(name, "store_id_program") || slice_is(name, "url_rewrite_program")) {
        conf->changes_keys = true;
    }
    for (; slice_is(name, "include") && value.len > 0; value = slice_word(&line)) {
        char pattern[PATH_MAX];
        snprintf(pattern, sizeof pattern, "%.*s", (int)value.len, value.at);
        glob_t found = {0};
        glob(pattern, 0, NULL, &found);
        for (size_t i = 0; i < found.gl_pathc && files->count < MAX_FILES; i++)
            text_list_add(files, found.gl_pathv[i], strlen(found.gl_pathv[i]));
        globfree(&found);
    }
}

static bool read_file(const char *path, const char *our_log, site_conf *conf, text_list *files)
{
    FILE *file = fopen(path, "re");
    if (!file)
        return false;
    char *text = NULL;
    for (size_t room = 0; getline(&text, &room, file) > 0;) {
        const slice line = {text, strcspn(text, "\n")};
        if (slice_starts(line, SQUID_CONFIG_MARK))
            break;
        note_directive(line, our_log, conf, files);
    }
    free(text);
    fclose(file);
    return true;
}

bool site_conf_read(const squid_settings *settings, site_conf *out)
{
    *out = (site_conf){0};
    const char *path = settings->conf;
    if (!path && settings->access_log && slice_starts(slice_of(settings->access_log), SYSTEM_LOGS))
        path = SYSTEM_CONF;
    if (!path)
        return false;
    text_list included = {0};
    bool ok = read_file(path, settings->access_log, out, &included);
    for (size_t i = 0; ok && i < included.count; i++)
        ok = read_file(included.items[i], settings->access_log, out, &included);
    text_list_free(&included);
    return ok;
}
