#include "digest/replay/log/fields/roles.h"

#include <strings.h>

#include "digest/replay/log/fields/known_names.h"

static const char *const role_names[ROLES] = {
    [ROLE_NONE] = "",
    [ROLE_URL] = "url",
    [ROLE_QUERY] = "query",
    [ROLE_HOST] = "host",
    [ROLE_TIME] = "time",
    [ROLE_DATE] = "date",
    [ROLE_METHOD] = "method",
    [ROLE_STATUS] = "status",
    [ROLE_SIZE] = "size",
    [ROLE_CLIENT] = "client",
    [ROLE_LOGGER] = "logger",
    [ROLE_RANGE] = "range",
    [ROLE_RANGE_START] = "range-start",
    [ROLE_RANGE_END] = "range-end",
    [ROLE_CACHE] = "cache",
    [ROLE_CACHEABLE] = "cacheable",
    [ROLE_CACHE_CONTROL] = "cache-control",
    [ROLE_EXPIRES] = "expires",
    [ROLE_TTL] = "ttl",
    [ROLE_ORIGIN_TIME] = "origin-time",
    [ROLE_REQUEST_ID] = "request-id",
};

const char *role_name(role r)
{
    return role_names[r];
}

bool field_names_choose(field_names *names, const char *choice, cd_error *err)
{
    slice name = slice_of(choice);
    const slice wanted = slice_trim(slice_until(&name, '='));
    name = slice_trim(name);
    for (role r = ROLE_URL; r < ROLES && name.len > 0; r++) {
        if (r == ROLE_LOGGER)
            continue;
        if (slice_is(wanted, role_names[r]) || (r == ROLE_URL && slice_is(wanted, "key"))) {
            names->chosen[r] = name;
            names->found[r] = slice_is(name, "-");
            return true;
        }
    }
    return CD_FAIL(err, CD_INVALID,
                   "is not ROLE=NAME, with a role of url, query, host, time, date, method, status, "
                   "size, client, range, range-start, range-end, cache, cacheable, cache-control, "
                   "expires, ttl, origin-time or request-id");
}

uint32_t field_names_ignored(const field_names *names)
{
    uint32_t roles = 0;
    for (role r = ROLE_URL; r < ROLES; r++)
        if (slice_is(names->chosen[r], "-"))
            roles |= ROLE_BIT(r);
    return roles;
}

static meaning chosen_meaning(slice name, role r)
{
    const meaning usual = known_name_meaning(name, ~ROLE_BIT(r));
    const field_unit unit = usual.role == r ? usual.unit : known_name_unit(name, r);
    return (meaning){RANK_CHOSEN, (uint8_t)r, (uint8_t)unit};
}

static meaning meaning_by_name(const field_names *names, slice name)
{
    uint32_t taken = 0;
    for (role r = ROLE_URL; r < ROLES; r++) {
        const slice chosen = names->chosen[r];
        if (chosen.len == 0)
            continue;
        if (name.len == chosen.len && !slice_is(name, "-") &&
            strncasecmp(name.at, chosen.at, name.len) == 0)
            return chosen_meaning(name, r);
        taken |= ROLE_BIT(r);
    }
    return known_name_meaning(name, taken);
}

role field_names_role(const field_names *names, slice name)
{
    return meaning_by_name(names, name).role;
}

meaning field_names_add(field_names *names, slice name, meaning m)
{
    if (name.len >= FIELD_NAME_BYTES) /* the end of a nested name says the most */
        name = slice_from(name, name.len - (FIELD_NAME_BYTES - 1));
    for (size_t i = 1; i <= names->count; i++)
        if (slice_is(name, names->fields[i].name))
            return names->fields[i].meaning;
    if (names->count == MAX_KNOWN_FIELDS || memchr(name.at, '\0', name.len))
        return m;
    m.field = (uint8_t)++names->count;
    known_field *field = &names->fields[m.field];
    *field = (known_field){.meaning = m};
    memcpy(field->name, name.at, name.len);
    return m;
}

meaning field_names_lookup(field_names *names, slice name)
{
    meaning m = meaning_by_name(names, name);
    if (m.role == ROLE_NONE) {
        known_name_notice(name, names);
        return m;
    }
    names->found[m.role] |= m.rank == RANK_CHOSEN;
    m.is_list = m.role >= FIRST_OPTIONAL_ROLE || m.rank == RANK_CHOSEN;
    return field_names_add(names, name, m);
}
