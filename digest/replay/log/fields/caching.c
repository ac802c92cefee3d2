#include "digest/replay/log/fields/caching.h"

#include "digest/core/cache_control.h"
#include "digest/replay/log/fields/timestamp.h"
#include "digest/util/options.h"

enum { MAX_STATUS_LEN = 120, MAX_CONTROL_LEN = 512 };

/* A status may have several words, as TCP_REFRESH_HIT has. The last in this order decides. */
typedef enum outcome {
    OUTCOME_NOT_KNOWN,
    OUTCOME_NEITHER,
    OUTCOME_HIT,
    OUTCOME_REVALIDATED,
    OUTCOME_MISS,
    OUTCOME_PASS
} outcome;

#define WORD(text) text, sizeof(text) - 1

static outcome outcome_of_word(slice word)
{
    static const struct {
        const char *text;
        size_t len;
        outcome outcome;
    } words[] = {
        {WORD("hit"), OUTCOME_HIT},
        {WORD("miss"), OUTCOME_MISS},
        {WORD("stale"), OUTCOME_HIT},
        {WORD("hitstale"), OUTCOME_HIT},
        {WORD("updating"), OUTCOME_HIT},
        {WORD("originshieldhit"), OUTCOME_HIT},
        {WORD("expired"), OUTCOME_REVALIDATED},
        {WORD("refresh"), OUTCOME_REVALIDATED},
        {WORD("refreshhit"), OUTCOME_REVALIDATED},
        {WORD("revalidated"), OUTCOME_REVALIDATED},
        {WORD("fwd"), OUTCOME_MISS},
        {WORD("pass"), OUTCOME_PASS},
        {WORD("pipe"), OUTCOME_PASS},
        {WORD("bypass"), OUTCOME_PASS},
        {WORD("dynamic"), OUTCOME_PASS},
        {WORD("hitpass"), OUTCOME_PASS},
        {WORD("hitmiss"), OUTCOME_PASS},
        {WORD("nocache"), OUTCOME_PASS},
        {WORD("nostore"), OUTCOME_PASS},
        {WORD("uncacheable"), OUTCOME_PASS},
        {WORD("none"), OUTCOME_NEITHER},
        {WORD("error"), OUTCOME_NEITHER},
        {WORD("synth"), OUTCOME_NEITHER},
        {WORD("denied"), OUTCOME_NEITHER},
        {WORD("tunnel"), OUTCOME_NEITHER},
        {WORD("ignored"), OUTCOME_NEITHER},
        {WORD("unknown"), OUTCOME_NEITHER},
        {WORD("deferred"), OUTCOME_NEITHER},
        {WORD("redirect"), OUTCOME_NEITHER},
    };
    for (size_t i = 0; i < COUNT_OF(words); i++)
        if (word.len == words[i].len && slice_is_anycase(word, words[i].text))
            return words[i].outcome;
    return OUTCOME_NOT_KNOWN;
}

/* Takes the next run of letters off `rest`. */
static slice take_letters(slice *rest)
{
    while (rest->len > 0 && !is_letter(rest->at[0]))
        *rest = slice_from(*rest, 1);
    slice word = {rest->at, 0};
    while (word.len < rest->len && is_letter(word.at[word.len]))
        word.len++;
    *rest = slice_from(*rest, word.len);
    return word;
}

/* In a list of caches the one that wrote the log is last, but first in Akamai's "from child". */
static slice own_status(slice text)
{
    const char *comma = memrchr(text.at, ',', text.len);
    if (comma && !slice_has(text, " from child"))
        text = slice_from(text, (size_t)(comma + 1 - text.at));
    return slice_until(&text, ':'); /* Squid's hierarchy code or Apache's reason follows */
}

static outcome outcome_of(slice text)
{
    if (slice_is(text, "HIT") || slice_is(text, "TCP_HIT") || slice_is(text, "TCP_MEM_HIT"))
        return OUTCOME_HIT;
    if (slice_is(text, "MISS") || slice_is(text, "TCP_MISS"))
        return OUTCOME_MISS;
    outcome found = OUTCOME_NOT_KNOWN;
    if (text.len > MAX_STATUS_LEN)
        text.len = MAX_STATUS_LEN;
    for (text = own_status(text); text.len > 0;) {
        const slice word = take_letters(&text);
        if (slice_is(word, "from") || slice_is(word, "key") || slice_is(word, "detail"))
            break; /* a name follows, which may be any word */
        const outcome next = outcome_of_word(word);
        found = next > found ? next : found;
    }
    return found;
}

bool caching_read_status(slice text, caching *out)
{
    const outcome found = outcome_of(text);
    if (found >= OUTCOME_HIT)
        out->cache_status = found == OUTCOME_HIT ? CACHE_STATUS_HIT : CACHE_STATUS_MISS;
    if (found == OUTCOME_HIT || found == OUTCOME_PASS)
        out->cacheable = found == OUTCOME_HIT ? CACHEABLE_YES : CACHEABLE_NO;
    return found != OUTCOME_NOT_KNOWN;
}

bool caching_read_flag(slice text, bool *flag)
{
    *flag = slice_is(text, "1") || slice_is_anycase(text, "true") || slice_is_anycase(text, "yes");
    return *flag || slice_is(text, "0") || slice_is_anycase(text, "false") ||
           slice_is_anycase(text, "no");
}

void caching_set_lifetime(caching *out, double seconds)
{
    if (seconds <= 0) {
        out->cacheable = CACHEABLE_NO;
        return;
    }
    out->lifetime_s = seconds < 1 ? 1 : seconds < UINT32_MAX ? (uint32_t)seconds : UINT32_MAX;
    if (out->cacheable == CACHEABLE_UNKNOWN)
        out->cacheable = CACHEABLE_YES;
}

/* Logs quote a header, or escape it once or twice. Keeps its names and numbers, and what joins
 * them. */
static slice plain_directives(slice text, char plain[static MAX_CONTROL_LEN])
{
    size_t len = 0;
    while (text.len > 0 && len < MAX_CONTROL_LEN) {
        char c = text.at[0];
        size_t used = c != '%' ? 1 : slice_starts(text, "%25") ? 5 : 3;
        used = used < text.len ? used : text.len;
        if (c == '%' && used > 2 && text.at[used - 2] == '3' && (text.at[used - 1] | 0x20) == 'd')
            c = '=';
        if (is_letter(c) || is_digit(c) || c == '-' || c == '=')
            plain[len++] = c;
        else if (len > 0 && plain[len - 1] != '=')
            plain[len++] = ',';
        text = slice_from(text, used);
    }
    return (slice){plain, len};
}

bool caching_read_control(slice text, caching *out)
{
    char plain[MAX_CONTROL_LEN];
    const cache_control control = cache_control_parse(plain_directives(text, plain));
    const int64_t seconds = cache_control_lifetime_s(&control);
    if (control.forbids_reuse)
        out->cacheable = CACHEABLE_NO;
    else if (seconds != HTTP_ABSENT)
        caching_set_lifetime(out, seconds < INT32_MAX ? (double)seconds : UINT32_MAX);
    else if (control.is_public && out->cacheable == CACHEABLE_UNKNOWN)
        out->cacheable = CACHEABLE_YES;
    return control.forbids_reuse || control.is_public || control.must_revalidate ||
           seconds != HTTP_ABSENT;
}

void caching_read_expires(slice text, uint64_t now_ms, caching *out)
{
    uint64_t expires_ms = 0;
    if (out->lifetime_s > 0 || out->cacheable == CACHEABLE_NO)
        return;
    if (slice_is(text, "-1") || timestamp_parse(text, &(date_style){0}, &expires_ms))
        caching_set_lifetime(out, ((double)expires_ms - (double)(now_ms - now_ms % 1000)) / 1000);
}

/* Digits, and a fraction or an exponent. A comma before a digit is a spreadsheet's point. */
static bool take_number(slice *rest, double *value)
{
    size_t len = 0;
    double digits = 0;
    double divisor = 1;
    for (; len < rest->len && is_digit(rest->at[len]); len++)
        digits = 10 * digits + (rest->at[len] - '0');
    if (len == 0)
        return false;
    if (len + 1 < rest->len && (rest->at[len] == '.' || rest->at[len] == ',') &&
        is_digit(rest->at[len + 1])) {
        for (len++; len < rest->len && is_digit(rest->at[len]); len++) {
            digits = 10 * digits + (rest->at[len] - '0');
            divisor *= 10;
        }
    }
    *value = digits / divisor;
    if (len < rest->len && (rest->at[len] | 0x20) == 'e') {
        len = rest->len;
        if (!slice_to_double(*rest, value))
            return false;
    }
    *rest = slice_from(*rest, len);
    return *value < 1e18; /* and so a number, however many digits it had */
}

bool caching_read_duration(slice text, field_unit unit, double *ms)
{
    static const double unit_ms[] = {
        [UNIT_PLAIN] = 1000, [UNIT_MS] = 1, [UNIT_US] = 1e-3, [UNIT_NS] = 1e-6};
    if (unit == UNIT_W3C)
        unit = memchr(text.at, '.', text.len) ? UNIT_PLAIN : UNIT_MS;
    double sum = 0;
    bool found = false;
    while (text.len > 0) {
        double value = 0;
        if (slice_is(text, "-") || slice_starts(text, "-,") || slice_starts(text, "- "))
            text = slice_from(text, 1);
        else if (take_number(&text, &value))
            found = true;
        else
            return false;
        sum += value;
        if (slice_is(text, "s") || slice_is(text, "ms")) {
            unit = text.len == 1 ? UNIT_PLAIN : UNIT_MS;
            break;
        }
        if (slice_starts(text, ", ") || slice_starts(text, " : "))
            text = slice_trim(slice_from(text, 2));
        else if (text.len > 0)
            return false;
    }
    *ms = sum * unit_ms[unit < COUNT_OF(unit_ms) ? unit : UNIT_PLAIN];
    return found;
}
