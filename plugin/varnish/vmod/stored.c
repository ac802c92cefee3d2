#include "plugin/varnish/vmod/stored.h"

#include <stdlib.h>

#include "digest/core/mix.h"
#include "digest/purge/tags.h"
#include "digest/purge/url.h"

enum { HASH_DIGITS = 32 };

/* How long an outdated object stays for the requests that came before its purge. */
static const vtim_dur outdated_keep_s = 1;

static const char every_tag[] = CD_EVERY_TAG;

typedef struct header_name {
    char text[128];
} header_name;

static header_name tag_header;
static pthread_mutex_t tag_header_lock = PTHREAD_MUTEX_INITIALIZER;

/* Varnish wants a worker for reading an object's attributes, and only checks that it is one. */
static struct worker reader = {.magic = WORKER_MAGIC};

bool tags_set_header(slice name)
{
    pthread_mutex_lock(&tag_header_lock);
    const bool changes = !slice_is(name, tag_header.text);
    snprintf(tag_header.text, sizeof tag_header.text, "%.*s", (int)name.len, name.at);
    pthread_mutex_unlock(&tag_header_lock);
    return changes;
}

slice hash_in_name(slice name)
{
    const bool has = name.len > HASH_DIGITS && name.at[name.len - HASH_DIGITS - 1] == '#';
    return slice_from(name, has ? name.len - HASH_DIGITS - 1 : name.len);
}

typedef struct tag_reader {
    cd_tags tags;
    header_name extra;
} tag_reader;

static bool begin_tags(tag_reader *r, const char *name)
{
    r->tags = (cd_tags){.text = malloc(CD_TAGS_MAX_BYTES), .capacity = CD_TAGS_MAX_BYTES};
    if (!r->tags.text)
        return false;
    pthread_mutex_lock(&tag_header_lock);
    r->extra = tag_header;
    pthread_mutex_unlock(&tag_header_lock);
    cd_tags_add(&r->tags, slice_of("xkey"), hash_in_name(slice_of(name)), slice_of(""));
    return true;
}

static void read_tags(tag_reader *r, const char *header)
{
    slice value = slice_of(header);
    slice name = slice_until(&value, ':');
    if (slice_is_anycase(name, "x-hashtwo")) /* the other header of the xkey module */
        name = slice_of("xkey");
    cd_tags_add(&r->tags, name, value, slice_of(r->extra.text));
}

slice tags_of_object(struct objcore *oc, const char *name)
{
    tag_reader r;
    if (!begin_tags(&r, name))
        return slice_of(every_tag);
    for (const char *header = NULL; HTTP_IterHdrPack(&reader, oc, &header);)
        read_tags(&r, header);
    return cd_tags_text(&r.tags);
}

slice tags_of_response(const struct http *response, const char *name)
{
    tag_reader r;
    if (!begin_tags(&r, name))
        return slice_of(every_tag);
    for (unsigned i = HTTP_HDR_FIRST; i < response->nhd; i++)
        read_tags(&r, response->hd[i].b);
    return cd_tags_text(&r.tags);
}

void tags_free(slice tags)
{
    if (tags.at != every_tag)
        free(TRUST_ME(tags.at));
}

uint32_t stored_variant(struct objcore *oc)
{
    if (!ObjHasAttr(&reader, oc, OA_VARY))
        return 0;
    ssize_t len = 0;
    const void *vary = ObjGetAttr(&reader, oc, OA_VARY, &len);
    return (uint32_t)cd_mix(cd_hash_text(0, slice_of_bytes(vary, (size_t)len)));
}

/* Lookups skip a TTL of 0 even in grace, and a float must not round the expiry up. */
static void expire_by(struct objcore *oc, vtim_real expiry)
{
    if (stored_fresh_until(oc) <= expiry)
        return;
    oc->t_origin = fmin(oc->t_origin, expiry - 0.001);
    oc->ttl = nextafterf((float)(expiry - oc->t_origin), 0);
}

static void set_timer(float *timer, int32_t seconds)
{
    if (seconds >= 0 && (SOFT_PURGE_EXTENDS || (float)seconds < *timer))
        *timer = (float)seconds;
}

void stored_expire(struct objcore *oc, const cd_purge *purge)
{
    const cd_soft_times *times = &purge->times;
    if (!times->given || times->ttl_s >= 0)
        expire_by(oc, real_of_moment(purge->moment) + (times->given ? times->ttl_s : 0));
    if (times->given) {
        set_timer(&oc->grace, times->grace_s);
        set_timer(&oc->keep, times->keep_s);
    }
    EXP_Rearm(oc, 0, NAN, NAN, NAN);
}

void stored_outdate(struct worker *wrk, struct objcore *oc, cd_moment purged_at)
{
    expire_by(oc, real_of_moment(purged_at));
    oc->grace = 0;
    oc->keep = (float)(VTIM_real() - stored_fresh_until(oc) + outdated_keep_s);
    ObjSetFlag(wrk, oc, OF_IMSCAND, 0);
}
