#include "peerd/mesh/profile.h"

#include "digest/util/json.h"
#include "plugin/client/greeting.h"

static json_t *text_or_null(const char *text)
{
    return text[0] ? json_text(slice_of(text)) : json_null();
}

json_t *profile_to_json(const node_profile *profile)
{
    return json_pack("{so so so ss ss sb}", "version", text_or_null(profile->version), "zone",
                     text_or_null(profile->zone), "generation", text_or_null(profile->generation),
                     "proxy_kind", proxy_name(profile->proxy), "proxy_features",
                     features_format(profile->features, ',').text, "draining", profile->draining);
}

/* It goes into logs and onto terminals. */
static void copy_printable(slice text, char *to, size_t room)
{
    size_t len = 0;
    for (; len < text.len && len + 1 < room; len++) {
        to[len] = text.at[len];
        if ((unsigned char)to[len] < ' ' || to[len] == 0x7f)
            to[len] = '?';
    }
    to[len] = '\0';
}

void profile_from_json(const json_t *object, node_profile *profile)
{
    copy_printable(slice_of(text_at(object, "version")), profile->version, sizeof profile->version);
    copy_printable(slice_of(text_at(object, "zone")), profile->zone, sizeof profile->zone);
    copy_printable(slice_of(text_at(object, "generation")), profile->generation,
                   sizeof profile->generation);
    const slice proxy = slice_of(text_at(object, "proxy_kind"));
    profile->proxy = proxy.len > 0 ? proxy_named(proxy) : PEERD_UNKNOWN_PROXY;
    profile->features = features_parse(slice_of(text_at(object, "proxy_features")), ',');
    profile->draining = json_is_true(json_object_get(object, "draining"));
}

bool profile_equal(const node_profile *a, const node_profile *b)
{
    return strcmp(a->name, b->name) == 0 && strcmp(a->version, b->version) == 0 &&
           strcmp(a->zone, b->zone) == 0 && strcmp(a->generation, b->generation) == 0 &&
           a->proxy == b->proxy && a->features == b->features && a->draining == b->draining;
}
