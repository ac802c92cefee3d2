/* What the host is told of a zone's files. */
#include <sys/param.h>

#include "digest/util/clock.h"
#include "plugin/nginx/cache/index_private.h"

enum { MAX_DATED_VARIANTS = 64 };

static cd_copy copy_of(const nginx_record *r)
{
    return (cd_copy){.name = nginx_table_url(r),
                     .url = nginx_table_public_url(r),
                     .fetch = r->fetch,
                     .fresh_until = r->sharing.until,
                     .usable_until = r->usable_until};
}

/* A sibling may get any of a URL's variants, so the oldest fetch counts, and the latest times. */
static cd_copy copy_of_url(const nginx_index *index, const nginx_record *last)
{
    cd_copy all = copy_of(last);
    const nginx_record *r = nginx_table_first_of(&index->files, &last->url);
    for (unsigned count = 0; r && count < MAX_DATED_VARIANTS; count++) {
        if (!nginx_index_is_erasing(index, nginx_table_name(r))) {
            if (r->fetch.began < all.fetch.began)
                all.fetch = r->fetch;
            all.fresh_until = last->vary ? MAX(all.fresh_until, r->sharing.until) : all.fresh_until;
            all.usable_until =
                last->vary ? MAX(all.usable_until, r->usable_until) : all.usable_until;
        }
        r = nginx_table_next_of(&index->files, r);
    }
    if (r)
        all.fetch = (cd_fetch_id){0};
    return all;
}

static void list(const plugin_host *host, const cd_key *key, const cd_copy *copy)
{
    if (copy->usable_until > clock_unix_s())
        host->listed(host->node, key, copy);
    else
        host->remove(host->node, key, CD_EXPIRED);
}

static bool has_variant_key(const nginx_index *index, const nginx_record *r, cd_key *key)
{
    *key = nginx_variant_key(&r->url, r->variant);
    return index->owner.use && r->vary;
}

void nginx_advertise(const nginx_index *index, const nginx_record *r)
{
    cd_key variant;
    cd_copy copy = copy_of(r);
    if (has_variant_key(index, r, &variant))
        list(index->host, &variant, &copy);
    copy = copy_of_url(index, r);
    list(index->host, &r->url, &copy);
}

cd_cover nginx_advertise_new(const nginx_index *index, const nginx_record *r, cd_copy copy,
                             bool has_main)
{
    const plugin_host *host = index->host;
    copy.fresh_until = has_main ? r->sharing.until : 0;
    copy.usable_until = has_main ? r->usable_until : 0;
    const cd_cover cover = host->stored(host->node, &r->url, &copy);
    if (cover == CD_COVERED_HARD || !has_main)
        return cover;
    cd_key variant;
    if (has_variant_key(index, r, &variant))
        host->stored(host->node, &variant, &copy);
    copy = copy_of_url(index, r);
    if (cover == CD_NOT_COVERED && (r->vary || copy.fetch.began != r->fetch.began))
        list(host, &r->url, &copy);
    return cover;
}

void nginx_withdraw_variant(const nginx_index *index, const nginx_record *r)
{
    cd_key variant;
    if (has_variant_key(index, r, &variant))
        index->host->remove(index->host->node, &variant, CD_EVICTED);
}

typedef struct object_listing {
    const nginx_index *index;
    object_visitor *visit;
    void *context;
} object_listing;

static void list_object(void *context, const nginx_record *r)
{
    const object_listing *l = context;
    const cd_key *name = nginx_table_name(r);
    if (r->fault != NGINX_NO_FAULT || r->usable_until <= clock_unix_s() ||
        nginx_index_is_erasing(l->index, name))
        return;
    cd_key key;
    if (!has_variant_key(l->index, r, &key))
        key = r->url;
    char descriptor[NGINX_MAX_ZONE_LEN + 2 * (1 + CD_KEY_HEX_LEN) + 1];
    char *to = stpcpy(descriptor, l->index->owner.zone->name);
    nginx_put_file_name(to, name);
    nginx_put_file_name(to + 1 + CD_KEY_HEX_LEN, &key);
    l->visit(l->context, &key, nginx_table_url(r), slice_of(descriptor),
             (uint64_t)r->size_kib << 10);
}

void nginx_index_list_objects(const nginx_index *index, object_visitor *visit, void *context)
{
    nginx_table_visit(&index->files, list_object, &(object_listing){index, visit, context});
}
