#include "digest/replay/log/formats/formats.h"

#include "digest/util/options.h"

static const format *const formats[] = {
    &format_squid,      &format_haproxy, &format_elb,      &format_lancache, &format_envoy,
    &format_s3,         &format_npm,     &format_combined, &format_w3c,      &format_json,
    &format_cloudfront, &format_bunny,   &format_pairs,    &format_csv,      &format_wikibench,
    &format_spc,        &format_arc,     &format_keys,
};

static const struct {
    const char *name;
    const format *format;
} aliases[] = {
    {"common", &format_combined}, {"vhost", &format_combined}, {"varnishncsa", &format_combined},
    {"iis", &format_w3c},         {"cloudfront", &format_w3c}, {"alb", &format_elb},
    {"caddy", &format_json},      {"tsv", &format_csv},        {"istio", &format_envoy},
    {"ltsv", &format_pairs},      {"logfmt", &format_pairs},
};

const format *format_at(size_t i)
{
    return i < COUNT_OF(formats) ? formats[i] : NULL;
}

const char *format_choice(size_t i)
{
    if (i-- == 0)
        return "auto";
    if (i < COUNT_OF(formats))
        return formats[i]->name;
    i -= COUNT_OF(formats);
    return i < COUNT_OF(aliases) ? aliases[i].name : NULL;
}

const format *format_named(const char *name)
{
    for (size_t i = 0; i < COUNT_OF(formats); i++)
        if (strcmp(name, formats[i]->name) == 0)
            return formats[i];
    for (size_t i = 0; i < COUNT_OF(aliases); i++)
        if (strcmp(name, aliases[i].name) == 0)
            return aliases[i].format;
    return NULL;
}
