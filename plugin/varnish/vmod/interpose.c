#include "plugin/varnish/vmod/interpose.h"

#include <ctype.h>
#include <dlfcn.h>
#include <link.h>
#include <stdlib.h>

#include "plugin/varnish/vmod/relay.h"

enum { XKEY_PURGE, XKEY_SOFTPURGE, PURGE_HARD, PURGE_SOFT, HOOKS };
enum { MAX_MODULES = 1024 };

typedef void any_function(void);
typedef VCL_INT by_keys(VRT_CTX, VCL_STRING keys);
typedef VCL_INT by_hash(VRT_CTX);
typedef VCL_INT by_hash_softly(VRT_CTX, VCL_DURATION ttl, VCL_DURATION grace, VCL_DURATION keep);

/* Each VCL may have loaded another build of xkey. */
typedef struct hooked_vcl {
    VLIST_ENTRY(hooked_vcl) link;
    const struct vcl *vcl;
    any_function *real[HOOKS];
    bool is_incomplete;
} hooked_vcl;

static VLIST_HEAD(, hooked_vcl) vcls;
static pthread_rwlock_t vcls_lock = PTHREAD_RWLOCK_INITIALIZER;

extern const struct vmod_data Vmod_peerd_Data;

static hooked_vcl *find(const struct vcl *vcl)
{
    pthread_rwlock_rdlock(&vcls_lock);
    hooked_vcl *h = VLIST_FIRST(&vcls);
    while (h && h->vcl != vcl)
        h = VLIST_NEXT(h, link);
    pthread_rwlock_unlock(&vcls_lock);
    return h;
}

static VCL_INT xkey_purge(VRT_CTX, VCL_STRING keys)
{
    const VCL_INT count = ((by_keys *)find(ctx->vcl)->real[XKEY_PURGE])(ctx, keys);
    relay_tags(keys, CD_PURGE_HARD);
    return count;
}

static VCL_INT xkey_softpurge(VRT_CTX, VCL_STRING keys)
{
    const VCL_INT count = ((by_keys *)find(ctx->vcl)->real[XKEY_SOFTPURGE])(ctx, keys);
    relay_tags(keys, CD_PURGE_SOFT);
    return count;
}

static VCL_INT purge_hard(VRT_CTX)
{
    const VCL_INT count = ((by_hash *)find(ctx->vcl)->real[PURGE_HARD])(ctx);
    if (ctx->method & (VCL_MET_HIT | VCL_MET_MISS))
        relay_request(ctx, 0, 0, 0);
    return count;
}

static VCL_INT purge_soft(VRT_CTX, VCL_DURATION ttl, VCL_DURATION grace, VCL_DURATION keep)
{
    const VCL_INT count =
        ((by_hash_softly *)find(ctx->vcl)->real[PURGE_SOFT])(ctx, ttl, grace, keep);
    if (ctx->method & (VCL_MET_HIT | VCL_MET_MISS))
        relay_request(ctx, ttl, grace, keep);
    return count;
}

static const struct hook {
    const char *module;
    const char *function;
    const char *parameters; /* without spaces */
    any_function *wrapper;
} hooks[HOOKS] = {
    [XKEY_PURGE] = {"xkey", "purge", "(VRT_CTX,VCL_STRING)", (any_function *)xkey_purge},
    [XKEY_SOFTPURGE] = {"xkey", "softpurge", "(VRT_CTX,VCL_STRING)",
                        (any_function *)xkey_softpurge},
    [PURGE_HARD] = {"purge", "hard", "(VRT_CTX)", (any_function *)purge_hard},
    [PURGE_SOFT] = {"purge", "soft", "(VRT_CTX,VCL_DURATION,VCL_DURATION,VCL_DURATION)",
                    (any_function *)purge_soft},
};

/* The C declarations that a module gives VCL's compiler, without spaces. The caller frees them. */
static char *declarations_of(const struct vmod_data *module)
{
    const bool in_json = !module->proto; /* from Varnish 7.2, as a string for each line */
    char *text = strdup(in_json ? module->json : module->proto);
    if (!text)
        return NULL;
    char *to = text;
    for (const char *from = text; *from; from++) {
        if (in_json && from[1] && (from[0] == '\\' || (from[0] == '"' && from[1] == ',')))
            from++;
        else if (!isspace((unsigned char)*from) && *from != '"')
            *to++ = *from;
    }
    *to = '\0';
    return text;
}

/* The function's place in the table, or -1 unless it is declared as the wrapper is. */
static int find_entry(const char *declarations, const struct hook *hook)
{
    char type[64];
    char text[160];
    snprintf(type, sizeof type, "td_vmod_%s_%s", hook->module, hook->function);
    snprintf(text, sizeof text, "typedefVCL_INT%s%s;", type, hook->parameters);
    const char *table = strstr(declarations, "_Func{");
    if (!table || !strstr(declarations, text))
        return -1;
    snprintf(text, sizeof text, "%s*", type);
    const char *entry = strstr(table, text);
    int index = 0;
    for (const char *at = table; entry && at < entry; at++)
        index += *at == ';';
    return entry ? index : -1;
}

typedef struct process_map {
    char *in_vcl; /* an address in the VCL's own data */
    char *data;   /* all of that data */
    size_t data_len;
    const char *modules[MAX_MODULES]; /* the files of all that any VCL has imported */
    size_t module_count;
} process_map;

static int note_library(struct dl_phdr_info *library, size_t size, void *context)
{
    (void)size;
    process_map *map = context;
    if (strstr(library->dlpi_name, "_vmod_") && map->module_count < MAX_MODULES)
        map->modules[map->module_count++] = library->dlpi_name;
    for (size_t i = 0; i < library->dlpi_phnum; i++) {
        const uintptr_t start = library->dlpi_addr + library->dlpi_phdr[i].p_vaddr;
        const uintptr_t offset = (uintptr_t)map->in_vcl - start;
        if (library->dlpi_phdr[i].p_type == PT_LOAD && offset < library->dlpi_phdr[i].p_memsz) {
            map->data = map->in_vcl - offset;
            map->data_len = library->dlpi_phdr[i].p_memsz;
        }
    }
    return 0;
}

/* NULL if the VCL does not import that build of the module. */
static any_function **find_table(const process_map *map, const struct vmod_data *module)
{
    return map->data ? memmem(map->data, map->data_len, module->func, (size_t)module->func_len)
                     : NULL;
}

static void hook_module(hooked_vcl *h, const struct vmod_data *module, any_function **table)
{
    char *declarations = declarations_of(module);
    for (size_t i = 0; i < HOOKS; i++) {
        if (strcmp(hooks[i].module, module->name) != 0)
            continue;
        const int entry = declarations ? find_entry(declarations, &hooks[i]) : -1;
        if (entry >= 0 && (size_t)entry < (size_t)module->func_len / sizeof *table) {
            h->real[i] = table[entry];
            table[entry] = hooks[i].wrapper;
        } else {
            h->is_incomplete = true;
        }
    }
    free(declarations);
}

static void hook_library(hooked_vcl *h, const process_map *map, const char *file)
{
    void *library = dlopen(file, RTLD_NOW | RTLD_NOLOAD);
    if (!library)
        return;
    const struct vmod_data *module = dlsym(library, "Vmod_xkey_Data");
    if (!module)
        module = dlsym(library, "Vmod_purge_Data");
    any_function **table = module ? find_table(map, module) : NULL;
    if (table)
        hook_module(h, module, table);
    dlclose(library);
}

bool interpose_begin(VRT_CTX, struct vmod_priv *own)
{
    hooked_vcl *h = calloc(1, sizeof *h);
    if (!h)
        return false;
    process_map map = {.in_vcl = (char *)own};
    dl_iterate_phdr(note_library, &map);
    /* If this Varnish loads modules as we expect, our own is found in the same way. */
    h->is_incomplete = map.module_count == 0 || !find_table(&map, &Vmod_peerd_Data);
    for (size_t i = 0; i < map.module_count; i++)
        hook_library(h, &map, map.modules[i]);
    if (h->is_incomplete)
        log_message("purges by the xkey and purge modules may not reach the siblings: ",
                    "call peerd.purge() beside each");
    h->vcl = ctx->vcl;
    pthread_rwlock_wrlock(&vcls_lock);
    VLIST_INSERT_HEAD(&vcls, h, link);
    pthread_rwlock_unlock(&vcls_lock);
    return true;
}

bool interpose_has(const struct vcl *vcl)
{
    return find(vcl) != NULL;
}

bool interpose_end(const struct vcl *vcl)
{
    hooked_vcl *h = find(vcl);
    if (!h)
        return false;
    pthread_rwlock_wrlock(&vcls_lock);
    VLIST_REMOVE(h, link);
    pthread_rwlock_unlock(&vcls_lock);
    free(h);
    return true;
}

bool interpose_is_incomplete(void)
{
    bool found = false;
    pthread_rwlock_rdlock(&vcls_lock);
    for (const hooked_vcl *h = VLIST_FIRST(&vcls); h; h = VLIST_NEXT(h, link))
        found |= h->is_incomplete;
    pthread_rwlock_unlock(&vcls_lock);
    return found;
}
