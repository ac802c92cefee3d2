#include "plugin/nginx/cache/zone.h"

#include <ctype.h>

#include "plugin/nginx/cache/cache_key.h"

enum { DEFAULT_INACTIVE_S = 600 };

/* Unlike strchr(), it never finds the NUL. */
static const char *find_in(const char *letters, int c)
{
    return c ? strchr(letters, c) : NULL;
}

static bool take_number(slice *rest, uint64_t *value)
{
    size_t len = 0;
    while (len < rest->len && isdigit((unsigned char)rest->at[len]))
        len++;
    const bool ok = slice_to_uint((slice){rest->at, len}, 10, value);
    *rest = slice_from(*rest, len);
    return ok;
}

/* As in 512k, 10m or 2g. */
static bool parse_size(slice text, uint64_t *bytes)
{
    static const char units[] = "kmg";
    if (!take_number(&text, bytes) || text.len > 1)
        return false;
    if (text.len == 0)
        return true;
    const char *unit = find_in(units, tolower((unsigned char)text.at[0]));
    return unit && !__builtin_mul_overflow(*bytes, 1ULL << 10 * (unit - units + 1), bytes);
}

/* As in 90, 10m or 1h30m. */
static bool parse_time(slice text, uint64_t *seconds)
{
    static const char units[] = "smhdwMy";
    static const uint64_t unit_s[] = {1, 60, 3600, 86400, 7 * 86400, 30 * 86400, 365 * 86400};
    *seconds = 0;
    do {
        uint64_t count;
        if (!take_number(&text, &count) || count > UINT32_MAX)
            return false;
        const char *unit = text.len > 0 ? find_in(units, text.at[0]) : units;
        if (!unit)
            return false;
        *seconds += count * unit_s[unit - units];
        text = slice_from(text, text.len > 0);
    } while (text.len > 0 && *seconds <= UINT32_MAX);
    return text.len == 0;
}

static bool parse_levels(slice text, uint8_t levels[NGINX_MAX_LEVELS])
{
    for (size_t i = 0; i < NGINX_MAX_LEVELS && text.len > 0; i++) {
        const slice level = slice_until(&text, ':');
        if (!slice_is(level, "1") && !slice_is(level, "2"))
            return false;
        levels[i] = (uint8_t)(level.at[0] - '0');
    }
    return levels[0] && text.len == 0;
}

static bool parse_keys_zone(slice text, nginx_zone *zone)
{
    const slice name = slice_until(&text, ':');
    for (size_t i = 0; i < name.len; i++)
        if (!isalnum((unsigned char)name.at[i]) && !find_in("._-", name.at[i]))
            return false;
    snprintf(zone->name, sizeof zone->name, "%.*s", SLICE_ARG(name));
    return name.len <= NGINX_MAX_ZONE_LEN && parse_size(text, &zone->index_bytes);
}

/* Parameters that tune nginx's loader and manager are accepted and ignored. */
static bool parse_parameter(slice value, nginx_zone *zone)
{
    const slice name = slice_until(&value, '=');
    if (slice_is(name, "levels"))
        return parse_levels(value, zone->levels);
    if (slice_is(name, "keys_zone"))
        return parse_keys_zone(value, zone);
    if (slice_is(name, "max_size"))
        return parse_size(value, &zone->max_bytes);
    if (slice_is(name, "min_free"))
        return parse_size(value, &zone->min_free_bytes);
    if (slice_is(name, "inactive"))
        return parse_time(value, &zone->inactive_s);
    return slice_is(name, "use_temp_path") || slice_is(name, "purger") ||
           slice_starts(name, "loader_") || slice_starts(name, "manager_") ||
           slice_starts(name, "purger_");
}

static slice take_argument(slice *rest)
{
    *rest = slice_trim(*rest);
    if (!slice_starts(*rest, "\"") && !slice_starts(*rest, "'"))
        return slice_word(rest);
    const char quote = rest->at[0];
    *rest = slice_from(*rest, 1);
    return slice_until(rest, quote);
}

bool nginx_zone_parse(slice text, nginx_zone *zone, cd_error *err)
{
    *zone = (nginx_zone){.inactive_s = DEFAULT_INACTIVE_S};
    text = nginx_directive_value(text, "proxy_cache_path");
    slice dir = take_argument(&text);
    while (dir.len > 1 && dir.at[dir.len - 1] == '/')
        dir.len--;
    if (!slice_starts(dir, "/") || dir.len > NGINX_MAX_DIR_LEN)
        return CD_FAIL(err, CD_INVALID,
                       "must start with the cache's full path, of up to %d bytes; nginx puts its "
                       "prefix before a relative one",
                       NGINX_MAX_DIR_LEN);
    memcpy(zone->dir, dir.at, dir.len);
    for (slice parameter; (parameter = take_argument(&text)).len > 0;)
        if (!parse_parameter(parameter, zone))
            return CD_FAIL(err, CD_INVALID,
                           "has \"%.*s\", which peerd cannot read; copy the arguments of the "
                           "site's proxy_cache_path",
                           SLICE_ARG(parameter));
    if (!*zone->name)
        return CD_FAIL(err, CD_INVALID,
                       "has no keys_zone=NAME:SIZE; give all that the site's proxy_cache_path has");
    return true;
}

bool nginx_zones_add(nginx_zones *zones, slice text, cd_error *err)
{
    nginx_zone zone;
    if (!nginx_zone_parse(text, &zone, err))
        return false;
    size_t kept = 0;
    for (size_t i = 0; i < zones->count; i++)
        if (strcmp(zones->at[i].name, zone.name) != 0 && strcmp(zones->at[i].dir, zone.dir) != 0)
            zones->at[kept++] = zones->at[i];
    zones->replaced += zones->count - kept;
    if (kept == NGINX_MAX_ZONES)
        return CD_FAIL(err, CD_INVALID, "is one zone too many; peerd watches up to %d",
                       NGINX_MAX_ZONES);
    zones->at[kept] = zone;
    zones->count = kept + 1;
    return true;
}

void nginx_put_file_name(char *to, const cd_key *name)
{
    *to++ = '/';
    for (size_t i = 0; i < CD_KEY_HEX_LEN; i++)
        to[i] = "0123456789abcdef"[name->bytes[i / 2] >> (i % 2 ? 0 : 4) & 15];
    to[CD_KEY_HEX_LEN] = '\0';
}

nginx_path nginx_zone_path(const nginx_zone *zone, const cd_key *name)
{
    char file[sizeof "/" + CD_KEY_HEX_LEN];
    nginx_put_file_name(file, name);
    nginx_path path;
    char *end = stpcpy(path.text, zone->dir);
    const char *digits = file + sizeof file - 1;
    for (size_t i = 0; i < NGINX_MAX_LEVELS && zone->levels[i]; i++) {
        digits -= zone->levels[i];
        *end++ = '/';
        end = mempcpy(end, digits, zone->levels[i]);
    }
    memcpy(end, file, sizeof file);
    return path;
}
