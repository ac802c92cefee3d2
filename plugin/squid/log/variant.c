#include "plugin/squid/log/variant.h"

#include "digest/util/options.h"
#include "plugin/squid/log/escape.h"

/* In the order of SQUID_VARIANT_FORMAT. */
static const char *const header_names[] = {"accept-encoding", "accept-language", "accept", "origin",
                                           "user-agent"};

enum { HEADER_COUNT = COUNT_OF(header_names) };

_Static_assert((int)HEADER_COUNT == (int)CD_VARIANT_HEADERS, "a variant has a field for each");

static uint64_t hash_value(size_t header, slice value)
{
    uint64_t hash = 0;
    for (size_t i = 0; i < value.len; i++)
        hash = hash * 131 + (unsigned char)value.at[i];
    return cd_mix(hash) & cd_variant_field((unsigned)header);
}

uint64_t squid_variant_hash(slice values)
{
    uint64_t result = 0;
    for (size_t header = 0; header < HEADER_COUNT; header++)
        result |= hash_value(header, slice_word(&values));
    return result;
}

/* Takes the next name off a logged Vary, where a space is %20. */
static slice take_name(slice *vary)
{
    slice name = slice_until(vary, ',');
    while (slice_starts(name, "%20"))
        name = slice_from(name, 3);
    return slice_until(&name, '%');
}

/* HEADER_COUNT if it is none of ours. */
static size_t index_of(slice name)
{
    size_t header = 0;
    while (header < HEADER_COUNT && !slice_is_anycase(name, header_names[header]))
        header++;
    return header;
}

uint64_t squid_variant_mask(slice vary)
{
    uint64_t mask = 0;
    while (vary.len > 0) {
        const size_t header = index_of(take_name(&vary));
        if (header < HEADER_COUNT)
            mask |= cd_variant_field((unsigned)header);
    }
    return mask;
}

static slice value_at(slice values, size_t header)
{
    for (size_t i = 0; i < header; i++)
        slice_word(&values);
    return slice_word(&values);
}

bool squid_variant_describe(slice vary, slice values, cd_buf *out)
{
    while (vary.len > 0) {
        const size_t header = index_of(take_name(&vary));
        if (header == HEADER_COUNT)
            return false;
        const slice value = value_at(values, header);
        cd_buf_printf(out, "%s %.*s\n", header_names[header], (int)value.len, value.at);
    }
    return out->len > 0 && !out->failed;
}

uint64_t squid_variant_summary(slice variant)
{
    uint64_t headers = 0;
    uint64_t hash = 0;
    while (variant.len > 0) {
        const size_t header = index_of(slice_until(&variant, ' '));
        const slice value = slice_until(&variant, '\n');
        if (header == HEADER_COUNT)
            return 0;
        headers |= 1U << header;
        hash |= hash_value(header, value);
    }
    return cd_variant_summary(headers, hash);
}

/* The log has escaped what is unsafe in a URL. A key has the reserved characters escaped too. */
void squid_variant_write_key(slice variant, cd_buf *out)
{
    for (const char *separator = ""; variant.len > 0; separator = ", ") {
        const slice name = slice_until(&variant, ' ');
        const slice value = slice_until(&variant, '\n');
        cd_buf_printf(out, "%s%.*s", separator, SLICE_ARG(name));
        if (slice_is(value, "-"))
            continue;
        cd_buf_puts(out, "=\"");
        for (size_t i = 0; i < value.len; i++) {
            if (strchr(";/?:@=&", value.at[i]))
                cd_buf_printf(out, "%%%02X", (unsigned)value.at[i]);
            else
                cd_buf_put(out, &value.at[i], 1);
        }
        cd_buf_puts(out, "\"");
    }
}

void squid_variant_write_headers(slice variant, cd_buf *out)
{
    cd_buf room = {0};
    while (variant.len > 0) {
        const slice name = slice_until(&variant, ' ');
        const slice value = squid_decode_header(slice_until(&variant, '\n'), &room);
        if (slice_is(value, "-"))
            continue;
        cd_buf_printf(out, "%.*s: %.*s", SLICE_ARG(name), (int)value.len, value.at);
        cd_buf_put(out, "", 1);
    }
    cd_buf_free(&room);
}
