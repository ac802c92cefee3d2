#include "plugin/varnish/parse/vcl_id.h"

#include <ctype.h>

typedef struct enclosure {
    const char *opening;
    const char *closing;
    bool is_comment;
} enclosure;

static const enclosure enclosures[] = {
    {"#", "\n", true},           {"//", "\n", true},    {"/*", "*/", true},  {"C{", "}C", false},
    {"\"\"\"", "\"\"\"", false}, {"{\"", "\"}", false}, {"\"", "\"", false},
};

static const enclosure *enclosure_at(slice text)
{
    for (size_t i = 0; i < sizeof enclosures / sizeof *enclosures; i++)
        if (slice_starts(text, enclosures[i].opening))
            return &enclosures[i];
    return NULL;
}

static size_t enclosed_len(slice text, const enclosure *kind)
{
    const slice inside = slice_from(text, strlen(kind->opening));
    const char *end = memmem(inside.at, inside.len, kind->closing, strlen(kind->closing));
    return end ? (size_t)(end - text.at) + strlen(kind->closing) : text.len;
}

static size_t word_len(slice text)
{
    size_t len = 0;
    while (len < text.len && (isalnum((unsigned char)text.at[len]) || text.at[len] == '_'))
        len++;
    return len > 0 ? len : 1;
}

/* Takes a word, a string or one other character off `rest`. It is empty when there is none. */
static slice take_token(slice *rest)
{
    while (rest->len > 0) {
        const enclosure *kind = enclosure_at(*rest);
        const slice token = {rest->at, kind ? enclosed_len(*rest, kind) : word_len(*rest)};
        *rest = slice_from(*rest, token.len);
        if (kind ? !kind->is_comment : !isspace((unsigned char)token.at[0]))
            return token;
    }
    return *rest;
}

static bool shapes_objects(slice subroutine)
{
    static const char *const others[] = {"vcl_init",  "vcl_fini",  "vcl_hit",  "vcl_deliver",
                                         "vcl_synth", "vcl_purge", "vcl_pass", "vcl_pipe"};
    for (size_t i = 0; i < sizeof others / sizeof *others; i++)
        if (slice_is(subroutine, others[i]))
            return false;
    return true;
}

/* FNV-1a, with a NUL after each token. */
static uint64_t mix(uint64_t id, slice token)
{
    for (size_t i = 0; i <= token.len; i++)
        id = (id ^ (i < token.len ? (unsigned char)token.at[i] : 0)) * UINT64_C(0x100000001b3);
    return id;
}

uint64_t vcl_id_add(uint64_t id, slice source)
{
    size_t depth = 0;
    bool counts = false;
    for (slice token = take_token(&source); token.len > 0; token = take_token(&source)) {
        if (depth == 0 && slice_is(token, "sub")) {
            token = take_token(&source);
            counts = shapes_objects(token);
        }
        if (counts)
            id = mix(id, token);
        if (slice_is(token, "{"))
            depth++;
        else if (slice_is(token, "}") && depth > 0 && --depth == 0)
            counts = false;
    }
    return id;
}
