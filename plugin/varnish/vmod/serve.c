/* A sibling's request: who is admitted, and what it is given. */
#include <openssl/evp.h>

#include "digest/core/key_text.h"
#include "digest/util/moment.h"
#include "plugin/varnish/vmod/control.h"
#include "plugin/varnish/vmod/inventory.h"
#include "plugin/varnish/vmod/lookup.h"
#include "plugin/varnish/vmod/message.h"
#include "plugin/varnish/vmod/peering.h"
#include "plugin/varnish/vmod/session.h"

typedef enum access_level {
    ACCESS_NONE,
    ACCESS_PUBLIC, /* by URL, through the site's VCL, as an anonymous client has */
    ACCESS_PUBLIC_COPY,
    ACCESS_ANY_COPY,
} access_level;

typedef struct service {
    admission_grounds grounds;
    access_level access;
    uint8_t hash[HASH_BYTES]; /* of the copy that it asks for */
    lookup lookup;
} service;

static const char task_key; /* its address names the task's state */

static void add_to_digest(void *digest, const void *bytes, size_t len)
{
    EVP_DigestUpdate(digest, bytes, len);
}

static pthread_once_t md5_once = PTHREAD_ONCE_INIT;
static EVP_MD *md5;

static void fetch_md5(void)
{
    md5 = EVP_MD_fetch(NULL, "MD5", "-fips");
}

static bool key_of(const absolute_url *name, cd_key *key)
{
    pthread_once(&md5_once, fetch_md5);
    EVP_MD_CTX *digest = EVP_MD_CTX_new();
    bool ok = digest && md5 && EVP_DigestInit_ex(digest, md5, NULL);
    if (ok) {
        cd_write_key_text(name->text, strlen(name->text), add_to_digest, digest);
        ok = EVP_DigestFinal_ex(digest, key->bytes, NULL);
    }
    EVP_MD_CTX_free(digest);
    return ok;
}

/* `hash` is NULL for a request by URL. */
static admission_grounds admit(VRT_CTX, const uint8_t *hash)
{
    const struct http *request = ctx->req->http0;
    socklen_t len;
    const struct sockaddr *source = VSA_Get_Sockaddr(VRT_r_remote_ip(ctx), &len);
    cd_key key;
    admission_request claim = {.from = ip_from_socket(source),
                               .proof = slice_of(header_or(request, H_PROOF, "")),
                               .keys = &key};
    absolute_url name;
    if (claim.proof.len > 0 && (hash ? object_name(request, hash, &name) : url_of(request, &name)))
        claim.key_count = key_of(&name, &key);
    return control_admit(&claim);
}

static void read_request(VRT_CTX, service *s)
{
    const struct http *request = ctx->req->http0;
    const char *hash = copy_header(request);
    const bool has_hash = hash && hash_parse(slice_of(hash), s->hash);
    s->grounds = admit(ctx, has_hash ? s->hash : NULL);
    /* Without a secret, the VCL may admit further addresses. */
    const bool is_trusted = s->grounds == ADMIT_PROOF || !control_has_secret();
    if (s->grounds == ADMIT_NONE && !is_trusted)
        return;
    if (!hash || s->grounds == ADMIT_SQUID) {
        s->access = ACCESS_PUBLIC;
    } else if (has_hash) {
        const char *sent = header_or(request, H_SENT_HEADERS, NULL);
        s->access = sent && is_trusted ? ACCESS_ANY_COPY : ACCESS_PUBLIC_COPY;
        s->lookup.hash = s->hash;
        s->lookup.lists_headers = sent != NULL;
        header_names_add(&s->lookup.sent, slice_of(sent ? sent : ""));
        s->lookup.takes_stale = sent && http_HdrIs(request, H_TAKES_STALE, "1");
    }
}

static void end_service(VRT_CTX, void *self)
{
    service *s = self;
    if (ctx->req->vcf == &s->lookup.filter)
        ctx->req->vcf = NULL;
    lookup_end(ctx->req->wrk, &s->lookup);
}

/* NULL if the workspace has no room. */
static service *service_of(VRT_CTX)
{
    static const struct vmod_priv_methods methods = {VMOD_PRIV_METHODS_MAGIC, "peerd service",
                                                     end_service};
    struct vmod_priv *task = VRT_priv_task(ctx, &task_key);
    if (task && !task->priv) {
        task->priv = WS_Copy(ctx->ws, &(service){0}, sizeof(service));
        task->methods = &methods;
        if (task->priv)
            read_request(ctx, task->priv);
    }
    return task ? task->priv : NULL;
}

static access_level access_of(const service *s)
{
    return s ? s->access : ACCESS_NONE;
}

static void prepare_lookup(VRT_CTX, service *s)
{
    if (access_of(s) == ACCESS_NONE)
        lookup_nothing(ctx);
    else
        lookup_by_request(ctx, &s->lookup);
}

static void prepare_refusal(VRT_CTX, const service *s)
{
    if (access_of(s) == ACCESS_NONE)
        ctx->req->doclose = SC_RESP_CLOSE; /* it could outlast this VCL */
    else if (*s->lookup.needed.text)
        http_PrintfHeader(ctx->http_resp, "Vary: %s", s->lookup.needed.text);
}

/* This is all that the released VCLs call in vcl_hash and vcl_synth, so it does the work there. */
VCL_BOOL vmod_from_sibling(VRT_CTX, struct vmod_priv *vcl)
{
    const peering *self = vcl->priv;
    if (!called_from(ctx, VCL_MET_TASK_C, "from_sibling") || !self)
        return false;
    if (!session_is_for_siblings(ctx->sp, self))
        return false;
    if (ctx->method == VCL_MET_HASH)
        prepare_lookup(ctx, service_of(ctx));
    else if (ctx->method == VCL_MET_SYNTH)
        prepare_refusal(ctx, service_of(ctx));
    return true;
}

VCL_BOOL vmod_is_sibling(VRT_CTX, VCL_IP address)
{
    socklen_t len;
    const struct sockaddr *source = address ? VSA_Get_Sockaddr(address, &len) : NULL;
    if (!source)
        return false;
    if (!ctx->req || VSA_Compare_IP(address, VRT_r_remote_ip(ctx)) != 0)
        return control_admit(&(admission_request){.from = ip_from_socket(source)}) != ADMIT_NONE;
    const service *s = service_of(ctx);
    if (s && s->grounds != ADMIT_NONE)
        return true;
    ctx->req->doclose = SC_RESP_CLOSE;
    return false;
}

/* The released VCLs do not call this in vcl_hash, and go on to the site's own hash. */
VCL_BOOL vmod_wants_copy(VRT_CTX)
{
    if (!called_from(ctx, VCL_MET_TASK_C, "wants_copy"))
        return false;
    service *s = service_of(ctx);
    if (ctx->method == VCL_MET_HASH && s && s->lookup.hash)
        lookup_by_hash(ctx, &s->lookup);
    /* A request that is given nothing has no business in the site's VCL either. */
    return access_of(s) != ACCESS_PUBLIC;
}

static bool may_share(VRT_CTX, provenance *source)
{
    const struct req *req = ctx->req;
    const access_level access = access_of(service_of(ctx));
    if (access == ACCESS_NONE || !inventory_may_share(req->objcore, source))
        return false;
    if (access == ACCESS_PUBLIC && !is_hashed_by_url(req->http, req->digest))
        return false;
    return source->is_public || access == ACCESS_ANY_COPY;
}

VCL_BOOL vmod_may_share(VRT_CTX)
{
    provenance source;
    return called_from(ctx, VCL_MET_HIT, "may_share") && may_share(ctx, &source);
}

static unsigned flags_of(struct worker *wrk, struct objcore *oc)
{
    return (ObjHasAttr(wrk, oc, OA_ESIDATA) ? COPY_HAS_ESI : 0U) |
           (ObjCheckFlag(wrk, oc, OF_CHGCE) ? COPY_WAS_RECODED : 0U) |
           (HTTP_GetHdrPack(wrk, oc, H_Date) ? 0U : COPY_HAS_NO_DATE);
}

/* With none of the edits that Varnish makes for a client, and with ESI and gzip left as they are.
 */
static bool send_as_stored(VRT_CTX, const provenance *source)
{
    struct req *req = ctx->req;
    struct objcore *oc = req->objcore;
    HTTP_Setup(req->resp, req->ws, req->vsl, SLT_RespMethod);
    if (HTTP_Decode(req->resp, ObjGetAttr(req->wrk, oc, OA_HEADERS, NULL)) != 0)
        return false;
    http_ForceField(req->resp, HTTP_HDR_PROTO, "HTTP/1.1");
    VRT_l_resp_filters(ctx, NULL, TOSTRAND(""));
    if (source->accepts_ranges)
        http_ForceHeader(req->resp, H_Accept_Ranges, "bytes");

    copy_description copy = {.age_s = VTIM_real() - oc->t_origin,
                             .ttl_s = oc->ttl,
                             .grace_s = oc->grace,
                             .keep_s = oc->keep,
                             .fetched_s_ago = 1e-6 * (double)(moment_now() - source->fetch.began),
                             .is_arriving = oc->boc != NULL,
                             .vcl_id = source->vcl_id,
                             .flags = flags_of(req->wrk, oc)};
    snprintf(copy.storage, sizeof copy.storage, "%s", VRT_STEVEDORE_string(oc->stobj->stevedore));
    set_copy_header(req->resp, copy_description_format(&copy).text);
    return true;
}

/* By the response's own headers, which the site's VCL may have overruled for itself. */
static vtim_dur stated_time_left(const struct http *response, vtim_dur age, vtim_real now)
{
    const cache_control control = freshness_of(response).control;
    const int64_t lifetime_s = cache_control_lifetime_s(&control);
    if (lifetime_s != HTTP_ABSENT)
        return (vtim_dur)lifetime_s - age;
    const char *text;
    return http_GetHdr(response, H_Expires, &text) ? VTIM_parse(text) - now : INFINITY;
}

/* A Squid that stores copies would store X-Accel-Expires with them. */
static bool is_from_storing_squid(const struct http *request)
{
    return http_GetHdrToken(request, HEADER("\016X-Peerd-Asker:"), "stores", NULL, NULL);
}

static bool send_to_other_proxy(VRT_CTX, const provenance *source)
{
    const struct http *request = ctx->req->http0;
    struct http *response = ctx->http_resp;
    const struct objcore *oc = ctx->req->objcore;
    const vtim_dur age = fmax(0, ctx->now - oc->t_origin);

    /* The sibling's clients are to see no trace of this hop. */
    remove_last_via(response);
    take_last_header(response, H_X_VARNISH);
    if (!source->accepts_ranges)
        http_Unset(response, H_Accept_Ranges);
    /* Varnish rounds down, which would give the object up to a second more with each hop. */
    http_Unset(response, H_Age);
    http_PrintfHeader(response, "Age: %.0f", ceil(age));
    const vtim_dur left = floor(fmin(oc->ttl - age, stated_time_left(response, age, ctx->now)));
    http_Unset(response, H_SECONDS_LEFT);
    if (is_from_storing_squid(request))
        http_ForceHeader(response, HEADER("\015X-Peerd-Copy:"), "1");
    else
        http_PrintfHeader(response, "X-Accel-Expires: %.0f", left);
    /* That is how nginx asks for an https URL, and ours are all http. */
    return left > 0 && !http_HdrIs(request, HEADER("\022X-Forwarded-Proto:"), "https");
}

VCL_BOOL vmod_share(VRT_CTX)
{
    provenance source;
    if (!called_from(ctx, VCL_MET_DELIVER, "share") || !may_share(ctx, &source))
        return false;
    return service_of(ctx)->access == ACCESS_PUBLIC ? send_to_other_proxy(ctx, &source)
                                                    : send_as_stored(ctx, &source);
}
