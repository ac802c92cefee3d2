#include "plugin/varnish/vmod/request.h"

#include "plugin/varnish/vmod/message.h"

typedef struct request_id {
    char text[32];
} request_id;

/* Varnish appends its X-Varnish to the client's own, if there is one. */
static void add_id(struct busyobj *bo, const request_id *id)
{
    http_PrintfHeader(bo->bereq, "%s %s", counted_id_header() + 1, id->text);
}

static request_id take_id(struct busyobj *bo)
{
    request_id id;
    const char *text = take_last_header(bo->bereq, H_X_VARNISH);
    snprintf(id.text, sizeof id.text, "%s", text ? text : "");
    return id;
}

void request_restore(struct busyobj *bo)
{
    const request_id id = take_id(bo);
    HTTP_Clone(bo->bereq, bo->bereq0);
    add_id(bo, &id);
}

void request_roll_back(VRT_CTX)
{
    const request_id id = take_id(ctx->bo);
    VRT_Rollback(ctx, ctx->bo->bereq);
    add_id(ctx->bo, &id);
}

static slice name_at(const struct http *message, unsigned i)
{
    slice line = slice_of(message->hd[i].b);
    return slice_until(&line, ':');
}

/* Even if an origin's Vary names them, these are never the client's to say. */
static bool is_ours(slice name)
{
    const slice start = {name.at, name.len < 6 ? name.len : 6};
    return slice_is_anycase(start, "peerd-") || slice_is_anycase(name, "x-peerd-asker") ||
           slice_is_anycase(name, "if-none-match") || slice_is_anycase(name, "if-modified-since");
}

static void choose_headers(const struct busyobj *bo, fetch *f)
{
    /* The others cannot all say what they need. */
    const bool is_varnish = f->attempt.offer->proxy == PEERD_VARNISH;
    header_names_add(&f->headers, slice_of(is_varnish ? "Accept-Encoding"
                                                      : "Accept-Encoding,Accept,Accept-Charset,"
                                                        "Accept-Language,Origin,User-Agent"));
    const char *vary = bo->stale_oc ? HTTP_GetHdrPack(bo->wrk, bo->stale_oc, H_Vary) : NULL;
    if (vary)
        header_names_add(&f->headers, slice_of(vary));
}

void request_write(struct busyobj *bo, fetch *f)
{
    const struct http *original = bo->bereq0;
    struct http *request = bo->bereq;
    const request_id id = take_id(bo);
    choose_headers(bo, f);
    HTTP_Clone(request, original);
    request->nhd = HTTP_HDR_FIRST;
    const bool sends_all = header_names_have(&f->headers, slice_of(ALL_HEADERS));
    for (unsigned i = HTTP_HDR_FIRST; i < original->nhd; i++) {
        const slice name = name_at(original, i);
        if (slice_is_anycase(name, "host") ||
            ((sends_all || header_names_have(&f->headers, name)) && !is_ours(name)))
            http_SetHeader(request, original->hd[i].b);
    }
    add_id(bo, &id);
    http_SetHeader(request, "Cache-Control: only-if-cached");
    set_copy_header(request, hash_to_text(bo->digest).text);
    http_PrintfHeader(request, "Peerd-Headers: %s", f->headers.text);
    if (f->answer.verdict == PEERD_STALE)
        http_SetHeader(request, "Peerd-Stale: 1");
    if (*f->attempt.offer->proof)
        http_PrintfHeader(request, "Peerd-Proof: %s", f->attempt.offer->proof);
}

bool request_lacked_headers(const struct busyobj *bo, fetch *f)
{
    const slice vary = slice_of(header_or(bo->beresp, H_Vary, ""));
    header_names wanted = {""};
    if (!header_names_add(&wanted, vary))
        return true;
    bool lacked = false;
    for (unsigned i = HTTP_HDR_FIRST; i < bo->bereq0->nhd; i++) {
        const slice name = name_at(bo->bereq0, i);
        if (header_names_have(&wanted, name) && !slice_is_anycase(name, "host"))
            lacked |= !header_names_have(&f->headers, name) || is_ours(name);
    }
    /* A Varnish must also be told which headers the client has not sent. */
    const bool is_refusal = http_IsStatus(bo->beresp, 504) && !copy_header(bo->beresp);
    const size_t known_len = strlen(f->headers.text);
    const bool has_grown = header_names_add(&f->headers, vary) && f->headers.text[known_len];
    f->attempt.needs_headers = has_grown && (lacked || is_refusal);
    return lacked;
}
