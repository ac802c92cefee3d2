#include "plugin/varnish/vmod/compat.h"

#include <sys/stat.h>

enum { VCL_PREFIX_MAGIC = 0x214188f2 };
#define LISTENER_MAGIC 0x999e4b57U

/* From cache/cache_vcl.h. */
typedef struct vcl_prefix {
    unsigned magic;
    void *links[2];
    void *library;
    const struct VCL_conf *conf;
} vcl_prefix;

/* From common/heritage.h. Four descriptors come first in 7.1, and three later. */
extern struct {
    int fds[4];
    const listener_prefix *listeners;
} heritage;

const struct VCL_conf *conf_of(const struct vcl *vcl)
{
    const vcl_prefix *prefix = (const void *)vcl;
    const bool is_known =
        prefix->magic == VCL_PREFIX_MAGIC && prefix->conf && prefix->conf->magic == VCL_CONF_MAGIC;
    return is_known ? prefix->conf : NULL;
}

const listener_prefix *first_listener(void)
{
    return heritage.listeners;
}

const listener_prefix *listener_named(const char *name)
{
    const listener_prefix *found = first_listener();
    while (found && strcmp(found->name, name) != 0)
        found = found->next;
    return found;
}

static bool are_listeners_known(void)
{
    for (const listener_prefix *l = first_listener(); l; l = l->next) {
        struct stat file;
        if (l->magic != LISTENER_MAGIC || fstat(l->fd, &file) != 0 || !S_ISSOCK(file.st_mode) ||
            (l->is_unix != 0 && l->is_unix != 1))
            return false;
    }
    return first_listener() != NULL;
}

static bool are_storages_known(void)
{
    const storage_prefix *transient = (const void *)stv_transient;
    return transient->magic == STORAGE_MAGIC && transient->init_open_close_allocobj[3];
}

const char *find_unknown_internal(VRT_CTX)
{
    if (!conf_of(ctx->vcl))
        return "struct vcl";
    if (!are_listeners_known())
        return "struct listen_sock";
    return are_storages_known() ? NULL : "struct stevedore";
}
