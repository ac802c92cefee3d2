#include "plugin/client/greeting.h"

#include <stdio.h>

static const char *const proxy_names[] = {
    [PEERD_UNKNOWN_PROXY] = "unknown", [PEERD_NGINX] = "nginx",       [PEERD_VARNISH] = "varnish",
    [PEERD_SQUID] = "squid",           [PEERD_OTHER_PROXY] = "other",
};

static const struct {
    peerd_feature bit;
    const char *word;
} known_features[] = {
#define FEATURE(bit, word) {bit, word},
#include "plugin/client/features.def"
#undef FEATURE
};

enum { FEATURE_COUNT = sizeof known_features / sizeof *known_features };

const char *proxy_name(peerd_proxy proxy)
{
    return proxy_names[proxy <= PEERD_OTHER_PROXY ? proxy : PEERD_OTHER_PROXY];
}

peerd_proxy proxy_named(slice name)
{
    peerd_proxy proxy = PEERD_UNKNOWN_PROXY;
    while (proxy < PEERD_OTHER_PROXY && !slice_is(name, proxy_names[proxy]))
        proxy++;
    return proxy;
}

feature_list features_format(unsigned features, char separator)
{
    feature_list list = {""};
    for (size_t i = 0; i < FEATURE_COUNT; i++) {
        const size_t len = strlen(list.text);
        if (features & known_features[i].bit)
            snprintf(list.text + len, sizeof list.text - len, "%.*s%s", len > 0, &separator,
                     known_features[i].word);
    }
    return list;
}

unsigned features_parse(slice list, char separator)
{
    unsigned features = 0;
    while (list.len > 0) {
        const slice word = slice_until(&list, separator);
        for (size_t i = 0; i < FEATURE_COUNT; i++)
            if (slice_is(word, known_features[i].word))
                features |= known_features[i].bit;
    }
    return features;
}

greeting_line greeting_format(peerd_proxy kind, unsigned features)
{
    greeting_line line;
    snprintf(line.text, sizeof line.text, "%s " PACKAGE_VERSION " %s", proxy_name(kind),
             features_format(features, ',').text);
    return line;
}

bool greeting_parse_notice(slice notice, unsigned *features)
{
    if (!slice_is(slice_word(&notice), "hello"))
        return false;
    slice_word(&notice); /* its version */
    *features = features_parse(slice_word(&notice), ',');
    return true;
}
