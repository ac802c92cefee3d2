/*
 * What differs from Varnish 7.1 to 9.0, and what varnishd exports without installing its header.
 * Check all of it against the source before m4/cd_varnish.m4 calls another release tested.
 */
#ifndef VMOD_COMPAT_H
#define VMOD_COMPAT_H

#include <stdbool.h>

#if __has_include(<cache/cache_vinyld.h>)
#include <cache/cache_vinyld.h>
#else
#include <cache/cache_varnishd.h>
#endif

/* These need the one above. */
#include <cache/cache_filter.h>
#include <vcl.h>
#include <vmod_abi.h>
#include <vrt_obj.h>
#include <vsa.h>
#include <vsha256.h>
#include <vtim.h>

#ifndef NO_VXID
#define NO_VXID 0
#endif

#ifndef VRT_BACKEND_INIT
#define VRT_BACKEND_INIT(settings) INIT_OBJ(settings, VRT_BACKEND_MAGIC)
#endif

#ifdef __GLIBC__
#define RWLOCK_PREFERRING_WRITERS PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP
#else
#define RWLOCK_PREFERRING_WRITERS PTHREAD_RWLOCK_INITIALIZER
#endif

/* From 7.5, purge.soft() only shortens an object's grace and keep. */
enum { SOFT_PURGE_EXTENDS = VRT_MAJOR_VERSION < 19 };

/* A header's name, given as its length in one byte and then "Name:". 8.0 makes that a struct. */
#define HEADER(text) ((hdr_t)(const void *)(text))

/* The header that holds a transaction's id, in that form. */
static inline const char *counted_id_header(void)
{
    return strstr(VMOD_ABI_Version, "Vinyl") ? "\010X-Vinyl:" : "\012X-Varnish:";
}

static inline size_t header_name_len(hdr_t name)
{
    return *(const uint8_t *)(const void *)name;
}

static inline VCL_BACKEND new_backend(VRT_CTX, const struct vrt_backend *settings)
{
#if VRT_MAJOR_VERSION >= 17 /* 7.3 */
    return VRT_new_backend(ctx, settings, NULL);
#else
    return VRT_new_backend(ctx, settings);
#endif
}

static inline unsigned max_retries_of(const struct busyobj *bo)
{
#if VRT_MAJOR_VERSION >= 21 /* 7.7 */
    return bo->max_retries;
#else
    (void)bo;
    return cache_param->max_retries;
#endif
}

/* From cache/cache_objhead.h. */
void HSH_Kill(struct objcore *oc);

/* False if the object is alone under its hash, and no request is waiting there. */
static inline bool may_have_waiters(const struct objcore *oc)
{
    const struct {
        unsigned magic;
        int refcnt; /* one for each object, and each waiting request */
    } *head = (const void *)oc->objhead;
    return head->refcnt > 1;
}

/* From cache/cache_ban.h. */
extern struct lock ban_mtx;

/* From storage/storage.h: how a storage begins. Varnish tells each storage of every ban. */
enum { STORAGE_MAGIC = 0x4baf43db, BAN_IS_NEW = 0 };

typedef int ban_hook(const struct stevedore *storage, int event, const uint8_t *spec, unsigned len);

typedef struct storage_prefix {
    unsigned magic;
    const char *name;
    void (*init_open_close_allocobj[4])(void);
    ban_hook *baninfo;
} storage_prefix;

extern struct stevedore *stv_transient;
int STV__iter(struct stevedore **storage);

/* From common/heritage.h: how the socket of a -a argument begins. */
typedef struct listener_prefix {
    unsigned magic;
    const struct listener_prefix *next;
    void *links[VRT_MAJOR_VERSION >= 21 /* 7.7 */ ? 5 : 3];
    int fd;
    int is_unix;
    const char *endpoint;
    const char *name;
} listener_prefix;

const listener_prefix *first_listener(void);
/* The first of that name, or NULL. */
const listener_prefix *listener_named(const char *name);

/* From cache/cache_vcl.h. */
extern struct vcl *vcl_active;
/* NULL if the structure is not as we know it. */
const struct VCL_conf *conf_of(const struct vcl *vcl);

/* For a VCL that is being loaded: the name of a structure that is not as above, or NULL. */
const char *find_unknown_internal(VRT_CTX);

#endif
