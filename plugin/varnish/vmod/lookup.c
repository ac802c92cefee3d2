/* The filters are those of Varnish's VCF, and run with the lock of the hash's objects. */
#include "plugin/varnish/vmod/lookup.h"

#include <stdatomic.h>

#include "plugin/varnish/vmod/bans.h"
#include "plugin/varnish/vmod/compat_request.h"
#include "plugin/varnish/vmod/message.h"

enum { AT_EACH_OBJECT, AT_RESULT, AFTER_UNLOCKING };

/* No client's request has a line break, so no object has a hash with this in it. */
static const char marker[] = "peerd\n";

/* That of the marker alone. */
static uint8_t empty_hash[HASH_BYTES];
static pthread_mutex_t empty_lock = PTHREAD_MUTEX_INITIALIZER;
static atomic_bool is_empty_pinned;

static void need_header(lookup *self, slice name)
{
    header_names_add(&self->needed, name);
    self->lacks_headers |= self->lists_headers && !header_names_have(&self->sent, name);
}

static bool is_variant_for(struct req *req, lookup *self, struct objcore *oc)
{
    if (!ObjHasAttr(req->wrk, oc, OA_VARY))
        return true;
    const uint8_t *vary = ObjGetAttr(req->wrk, oc, OA_VARY, NULL);
    varied_header header;
    for (const uint8_t *rest = vary; take_varied_header(&rest, &header);)
        need_header(self, header.name);
    return VRY_Match(req, vary);
}

static bool is_fresh(const struct req *req, const struct objcore *oc)
{
    return oc->t_origin + oc->ttl > req->t_req;
}

/* As Varnish chooses: the first fresh one, or else the youngest. */
static void consider(struct req *req, lookup *self, struct objcore *oc)
{
    if ((self->best && is_fresh(req, self->best)) || !is_variant_for(req, self, oc))
        return;
    if (!self->best || is_fresh(req, oc) || oc->t_origin > self->best->t_origin)
        self->best = oc;
}

static struct objcore *chosen(const struct req *req, const lookup *self)
{
    struct objcore *oc = self->best;
    if (!oc || self->lacks_headers || (oc->flags & (OC_F_HFM | OC_F_HFP)))
        return NULL;
    return is_fresh(req, oc) || (self->takes_stale && EXP_WHEN(oc) > req->t_req) ? oc : NULL;
}

static const struct vcf_return *choose(struct req *req, struct objcore **oc,
                                       struct objcore **expired, int stage)
{
    lookup *self = req->vcf->priv;
    if (stage == AT_EACH_OBJECT) {
        consider(req, self, *oc);
    } else if (stage == AT_RESULT) {
        if (self->hash && memcmp(self->hash, req->digest, HASH_BYTES) != 0) {
            self->best = NULL;
            need_header(self, slice_of(ALL_HEADERS));
        }
        *oc = chosen(req, self);
        *expired = NULL;
    }
    return VCF_CONTINUE;
}

/*
 * Makes the held object the result of a lookup under another hash. Varnish then adds to its counts,
 * which needs the lock of its own hash.
 */
static const struct vcf_return *substitute(struct req *req, struct objcore **oc,
                                           struct objcore **expired, int stage)
{
    (void)expired;
    lookup *self = req->vcf->priv;
    objhead_prefix *head = head_of(self->held);
    if (memcmp(req->digest, empty_hash, HASH_BYTES) != 0)
        return VCF_CONTINUE;
    if (stage == AT_RESULT) {
        Lck_Lock(&head->mtx);
        *oc = self->held;
    } else if (stage == AFTER_UNLOCKING) {
        self->held->hits--; /* the first lookup has counted this request */
        Lck_Unlock(&head->mtx);
    }
    return VCF_CONTINUE;
}

static void set_filter(struct req *req, lookup *self, vcf_func_f *filter)
{
    self->filter = (struct vcf){.magic = VCF_MAGIC, .func = filter, .priv = self};
    req->vcf = &self->filter;
    req->hash_ignore_busy = true;
    req->hash_ignore_vary = true;
}

void lookup_nothing(VRT_CTX)
{
    VSHA256_Update(ctx->specific, marker, sizeof marker);
    ctx->req->hash_ignore_busy = true;
    ctx->req->vcf = NULL;
}

/* An object is tested against a ban only once, with the request that then looks it up. */
static void need_headers_of_bans(lookup *self)
{
    header_names names;
    bans_request_headers(names.text, sizeof names.text);
    for (slice rest = slice_of(names.text); rest.len > 0;)
        need_header(self, slice_until(&rest, ','));
}

void lookup_by_request(VRT_CTX, lookup *self)
{
    self->best = NULL;
    if (self->hash)
        need_headers_of_bans(self);
    if (self->lacks_headers)
        lookup_nothing(ctx);
    else
        set_filter(ctx->req, self, choose);
}

/* Returns the placeholder that a miss leaves, or NULL. */
static struct objcore *look_up(struct req *req, lookup *self, const uint8_t hash[HASH_BYTES])
{
    struct objcore *busy;
    memcpy(req->digest, hash, HASH_BYTES);
    set_filter(req, self, choose);
    VRY_Prep(req);
    HSH_Lookup(req, &self->held, &busy);
    VRY_Finish(req, DISCARD);
    req->vcf = NULL;
    return busy;
}

/* At a hit, Varnish asserts that the hash has another reference. This one is never given back. */
static void pin_empty_hash(struct req *req)
{
    pthread_mutex_lock(&empty_lock);
    if (!is_empty_pinned) {
        VSHA256_CTX sum;
        VSHA256_Init(&sum);
        VSHA256_Update(&sum, marker, sizeof marker);
        VSHA256_Final(empty_hash, &sum);
        lookup none = {.lacks_headers = true};
        struct objcore *busy = look_up(req, &none, empty_hash);
        objhead_prefix *head = head_of(busy);
        Lck_Lock(&head->mtx);
        head->refcnt++;
        Lck_Unlock(&head->mtx);
        withdraw_object(req->wrk, &busy);
        is_empty_pinned = true;
    }
    pthread_mutex_unlock(&empty_lock);
}

/* Varnish sets the request's hash after vcl_hash, and to nothing but a result of SHA-256. */
void lookup_by_hash(VRT_CTX, lookup *self)
{
    struct req *req = ctx->req;
    if (self->lacks_headers)
        return;
    if (!is_empty_pinned)
        pin_empty_hash(req);
    struct objcore *busy = self->held ? NULL : look_up(req, self, self->hash);
    if (busy)
        withdraw_object(req->wrk, &busy);
    VSHA256_Init(ctx->specific);
    lookup_nothing(ctx);
    if (self->held)
        set_filter(req, self, substitute);
}

void lookup_end(struct worker *wrk, lookup *self)
{
    if (self->held)
        release_object(wrk, &self->held);
}
