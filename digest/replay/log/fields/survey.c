#include "digest/replay/log/fields/survey.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "digest/replay/log/fields/grade.h"
#include "digest/replay/log/fields/record.h"
#include "digest/replay/log/fields/timestamp.h"
#include "digest/util/options.h"

enum { PATH_SLOTS = 2048, MANY_HOSTS = 10, MIN_ORDER_LINES = 10 };

/* Counts of one field's values. */
typedef struct field_counts {
    unsigned present;
    unsigned grades[GRADE_TYPICAL + 1];
    unsigned methods;
    unsigned cache_statuses;
    unsigned rises, falls; /* of a time that is not a date */
    uint64_t last_ms;
} field_counts;

/* What the field called just "host" holds. */
typedef struct host_counts {
    uint8_t field;
    unsigned addresses;
    unsigned machine_names;
    size_t distinct; /* up to MANY_HOSTS */
    uint64_t hashes[MANY_HOSTS];

    /* A path that comes again under another host has the same size, unless they are two sites. */
    unsigned same_sizes, other_sizes;
    size_t path_count;
    struct {
        uint64_t path, host, size;
    } paths[PATH_SLOTS];
} host_counts;

struct survey {
    size_t lines;
    field_counts fields[MAX_KNOWN_FIELDS + 1];
    host_counts host;
    size_t offered; /* on this line */
    struct {
        meaning meaning;
        slice value;
    } offers[MAX_KNOWN_FIELDS];
};

survey *survey_new(void)
{
    return calloc(1, sizeof(survey));
}

void survey_free(survey *s)
{
    free(s);
}

size_t survey_lines(const survey *s)
{
    return s->lines;
}

void survey_offer(survey *s, meaning m, slice value)
{
    if (m.field == 0 || field_is_absent(value) || s->offered == MAX_KNOWN_FIELDS)
        return;
    s->offers[s->offered].meaning = m;
    s->offers[s->offered++].value = value;
}

void survey_drop_line(survey *s)
{
    s->offered = 0;
}

static uint64_t hash_of(slice text)
{
    return XXH3_64bits(text.at, text.len) | 1;
}

static bool is_machine_name(slice name)
{
    static const char *const endings[] = {".local", ".localdomain", ".internal", ".lan"};
    for (size_t i = 0; i < COUNT_OF(endings); i++)
        if (name.len > strlen(endings[i]) &&
            slice_is(slice_from(name, name.len - strlen(endings[i])), endings[i]))
            return true;
    return !slice_has(name, ".") && !slice_has(name, ":") && !slice_is(name, "localhost") &&
           !slice_is(name, "_");
}

static void compare_sizes(host_counts *h, uint64_t host, uint64_t path, slice size)
{
    size_t slot = path / 2 % PATH_SLOTS;
    while (h->paths[slot].path && h->paths[slot].path != path)
        slot = (slot + 1) % PATH_SLOTS;
    if (!h->paths[slot].path) {
        if (2 * h->path_count >= PATH_SLOTS)
            return;
        h->path_count++;
    }
    if (h->paths[slot].path && h->paths[slot].host != host) {
        h->same_sizes += h->paths[slot].size == hash_of(size);
        h->other_sizes += h->paths[slot].size != hash_of(size);
    }
    h->paths[slot].path = path;
    h->paths[slot].host = host;
    h->paths[slot].size = hash_of(size);
}

static void count_host(host_counts *h, slice value, uint64_t path, slice size)
{
    const uint64_t host = hash_of(value);
    h->addresses += field_is_address(value);
    h->machine_names += is_machine_name(value);
    size_t i = 0;
    while (i < h->distinct && h->hashes[i] != host)
        i++;
    if (i == h->distinct && i < MANY_HOSTS)
        h->hashes[h->distinct++] = host;
    if (!field_is_absent(size) && !slice_is(size, "0"))
        compare_sizes(h, host, path, size);
}

static void count_value(field_counts *c, role r, slice value)
{
    const grade g = grade_value(r, value);
    uint64_t ms;
    c->grades[g]++;
    if (g == GRADE_MISFIT) {
        c->methods += value_is_method(value);
        c->cache_statuses += grade_value(ROLE_CACHE, value) == GRADE_TYPICAL;
    } else if (g == GRADE_POSSIBLE && r == ROLE_TIME &&
               timestamp_parse(value, &(date_style){0}, &ms)) {
        c->rises += c->present > 0 && ms > c->last_ms;
        c->falls += c->present > 0 && ms < c->last_ms;
        c->last_ms = ms;
    }
    c->present++;
}

/* All that the line says of the object, but for the host in question. Never 0. */
static uint64_t hash_rest_of_url(const survey *s, slice url)
{
    uint64_t hash = hash_of(url);
    for (size_t i = 0; i < s->offered; i++) {
        const meaning m = s->offers[i].meaning;
        const bool is_part = m.role == ROLE_URL || m.role == ROLE_QUERY || m.role == ROLE_HOST;
        if (is_part && m.field != s->host.field)
            hash += hash_of(s->offers[i].value);
    }
    return hash | 1;
}

void survey_end_line(survey *s, slice url, slice size)
{
    s->lines++;
    for (size_t i = 0; i < s->offered; i++) {
        const meaning m = s->offers[i].meaning;
        count_value(&s->fields[m.field], m.role, s->offers[i].value);
        if (m.quirk == QUIRK_BARE_HOST && s->host.field == 0)
            s->host.field = m.field;
        if (m.field == s->host.field)
            count_host(&s->host, s->offers[i].value, hash_rest_of_url(s, url), size);
    }
    s->offered = 0;
}

/* Whether a field that has values holds the role, or is better than `at_least` at it. */
static bool has_role(const survey *s, const field_names *names, role r, unsigned at_least)
{
    for (size_t i = 1; i <= names->count; i++) {
        const meaning m = names->fields[i].meaning;
        if (m.role == r && m.rank >= at_least && m.quirk != QUIRK_FORWARDED &&
            s->fields[i].present > 0)
            return true;
    }
    return false;
}

static void reassign(known_field *field, const field_names *names, role r)
{
    const bool is_free = r != ROLE_NONE && names->chosen[r].len == 0;
    const uint8_t index = field->meaning.field;
    field->meaning = (meaning){0};
    if (is_free)
        field->meaning = (meaning){RANK_TYPICAL_BONUS, (uint8_t)r, .field = index};
}

static bool fits(const survey *s, meaning m)
{
    const field_counts *c = &s->fields[m.field];
    if (m.guessed && m.role == ROLE_HOST)
        return 2 * (size_t)c->grades[GRADE_TYPICAL] > s->lines;
    if (m.guessed)
        return 2 * c->grades[GRADE_TYPICAL] > c->present;
    /* Scanners send any text as a method. */
    if (m.role == ROLE_METHOD)
        return c->present == 0 || c->grades[GRADE_TYPICAL] > 0;
    return 2 * c->grades[GRADE_MISFIT] <= c->present;
}

static void check_values(const survey *s, field_names *names, known_field *field)
{
    const field_counts *c = &s->fields[field->meaning.field];
    const role r = field->meaning.role;
    /* Most sizes and times may be zero, as they are in 304s and hits. */
    const bool is_measure = r == ROLE_SIZE || r == ROLE_TTL || r == ROLE_ORIGIN_TIME;
    if (fits(s, field->meaning)) {
        if (2 * c->grades[GRADE_TYPICAL] > (is_measure ? 0 : c->present))
            field->meaning.rank += RANK_TYPICAL_BONUS;
    } else if (2 * c->methods > c->present) {
        reassign(field, names, ROLE_METHOD);
    } else if (2 * c->cache_statuses > c->present) {
        reassign(field, names, ROLE_CACHE);
    } else {
        reassign(field, names, ROLE_NONE);
    }
}

/* Needs the other fields checked. */
static bool is_misplaced_duration(const survey *s, const field_names *names, meaning m)
{
    const field_counts *c = &s->fields[m.field];
    if (m.quirk == QUIRK_CADDY_TOTAL)
        return !has_role(s, names, ROLE_LOGGER, 0);
    if (m.quirk == QUIRK_TOTAL_TIME)
        return !has_role(s, names, ROLE_CACHE, 0);
    /* A clock runs one way. Small numbers that rise and fall are how long the requests took. */
    return m.role == ROLE_TIME && has_role(s, names, ROLE_URL, RANK_TYPICAL_BONUS) &&
           c->present >= MIN_ORDER_LINES && 4 * c->rises > c->present && 4 * c->falls > c->present;
}

static host_finding classify_host(const survey *s, const field_names *names)
{
    const host_counts *h = &s->host;
    const unsigned present = s->fields[h->field].present;
    const bool guessed = names->fields[h->field].meaning.guessed;
    const bool has_addresses = 5 * h->addresses > present;
    const bool shares_objects = h->same_sizes > h->other_sizes;
    const bool has_many = h->distinct == MANY_HOSTS || (h->distinct > 2 && h->distinct == present);
    if (!guessed && !has_role(s, names, ROLE_CLIENT, 0) &&
        (has_addresses || names->has_ident || (has_many && shares_objects)))
        return HOST_IS_CLIENT;
    if (h->other_sizes > h->same_sizes)
        return HOST_IS_SITE;
    if (names->has_shipper || 2 * h->machine_names > present)
        return HOST_IS_MACHINE;
    return shares_objects ? HOST_IS_DOUBTFUL : HOST_IS_SITE;
}

static void check_host(const survey *s, field_names *names, survey_findings *found)
{
    known_field *field = &names->fields[s->host.field];
    if (field->meaning.role != ROLE_HOST)
        return;
    const bool is_outranked = has_role(s, names, ROLE_HOST, field->meaning.rank + 1U);
    const host_finding finding = classify_host(s, names);
    if (finding == HOST_IS_CLIENT)
        reassign(field, names, ROLE_CLIENT);
    else if (finding == HOST_IS_MACHINE)
        reassign(field, names, ROLE_NONE);
    if (is_outranked)
        return;
    found->host = finding;
    memcpy(found->host_field, field->name, FIELD_NAME_BYTES);
    if (finding == HOST_IS_SITE && s->host.distinct == 1)
        found->sole_host = s->host.hashes[0];
}

survey_findings survey_conclude(const survey *s, field_names *names)
{
    survey_findings found = {0};
    meaning by_name[MAX_KNOWN_FIELDS + 1];
    const size_t count = names->count;
    for (size_t i = 1; i <= count; i++) {
        by_name[i] = names->fields[i].meaning;
        if (by_name[i].rank != RANK_CHOSEN)
            check_values(s, names, &names->fields[i]);
    }
    for (size_t i = 1; i <= count; i++) {
        known_field *field = &names->fields[i];
        if (by_name[i].rank != RANK_CHOSEN && is_misplaced_duration(s, names, field->meaning))
            reassign(field, names, ROLE_NONE);
    }
    for (size_t i = 1; i <= count; i++) {
        const role r = by_name[i].role;
        const bool is_missed =
            r == ROLE_TIME ? !has_role(s, names, ROLE_DATE, 0) : r >= ROLE_METHOD && r <= ROLE_SIZE;
        if (is_missed && names->fields[i].meaning.role != r && !has_role(s, names, r, 0)) {
            found.misfit_role = r;
            memcpy(found.misfit_field, names->fields[i].name, FIELD_NAME_BYTES);
        }
    }
    check_host(s, names, &found);
    return found;
}
