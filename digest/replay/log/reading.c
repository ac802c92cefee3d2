#include "digest/replay/log/reading.h"

#include <inttypes.h>
#include <stdio.h>
#include <time.h>

#include "digest/replay/log/fields/field_set.h"

enum { RANGE_TEXT_BYTES = 56 };

_Static_assert((int)ROLES <= (int)MAX_READING_ROLES, "a reading has room for every role");

void reading_copy_text(slice text, char *to, size_t room)
{
    size_t len = 0;
    size_t i = 0;
    for (; i < text.len && len + sizeof "%XX..." <= room; i++) {
        const unsigned char c = (unsigned char)text.at[i];
        len += (size_t)snprintf(to + len, room - len, c >= ' ' && c < 0x7f ? "%c" : "%%%02X", c);
    }
    snprintf(to + len, room - len, "%s", i < text.len ? "..." : "");
}

static void print_time(uint64_t time_ms, char *to, size_t room)
{
    const time_t seconds = (time_t)(time_ms / 1000);
    struct tm civil;
    if (time_ms >= FIRST_DATE_MS && gmtime_r(&seconds, &civil))
        strftime(to, room, "%Y-%m-%d %H:%M:%S UTC", &civil);
    else
        snprintf(to, room, "%.3f s", (double)time_ms / 1000);
}

static void print_range(const byte_range *range, char *to, size_t room)
{
    if (range->kind == RANGE_CLOSED)
        snprintf(to, room, "bytes %" PRIu64 "-%" PRIu64, range->first, range->last);
    else if (range->kind == RANGE_OPEN)
        snprintf(to, room, "bytes %" PRIu64 "-", range->first);
    else
        snprintf(to, room, "a suffix or several ranges");
}

static void print_caching(role r, const caching *c, char *to, size_t room)
{
    if (r == ROLE_CACHE) {
        if (c->cache_status != CACHE_STATUS_UNKNOWN)
            snprintf(to, room, "%s", c->cache_status == CACHE_STATUS_HIT ? "hit" : "miss");
    } else if (r == ROLE_ORIGIN_TIME) {
        if (c->origin_ms > 0)
            snprintf(to, room, "%u ms", c->origin_ms);
    } else if (r != ROLE_CACHEABLE && c->lifetime_s > 0) {
        snprintf(to, room, "%" PRIu32 " s", c->lifetime_s);
    } else if (c->cacheable != CACHEABLE_UNKNOWN) {
        snprintf(to, room, "%s", c->cacheable == CACHEABLE_NO ? "not cacheable" : "cacheable");
    }
}

static void print_value(role r, const parser *p, const record *rec, char *to, size_t room)
{
    if (r == ROLE_URL && rec->blocks > 0)
        snprintf(to, room, "%" PRIu64 " blocks from %" PRIu64, rec->blocks, rec->block);
    else if (r == ROLE_URL)
        reading_copy_text(rec->object, to, room);
    else if (r == ROLE_QUERY)
        reading_copy_text(rec->query, to, room);
    else if (r == ROLE_HOST)
        reading_copy_text(rec->host, to, room);
    else if (r == ROLE_REQUEST_ID)
        reading_copy_text(rec->request_id, to, room);
    else if (r == ROLE_METHOD)
        reading_copy_text(rec->method, to, room);
    else if (r == ROLE_CLIENT && rec->client.len > 0)
        reading_copy_text(field_client_address(rec->client), to, room);
    else if ((r == ROLE_TIME || r == ROLE_DATE) && rec->has_time)
        print_time(rec->time_ms, to, room);
    else if (r == ROLE_STATUS && rec->has_status)
        snprintf(to, room, "%u", rec->status);
    else if (r == ROLE_SIZE && rec->has_size)
        snprintf(to, room, "%" PRIu64 " bytes", rec->size_bytes);
    else if (r >= ROLE_RANGE && r <= ROLE_RANGE_END && rec->has_range)
        print_range(&p->range, to, room);
    else if (r >= ROLE_CACHE)
        print_caching(r, &rec->caching, to, room);
}

/* The field that gave the line its value, or else the best that the file has shown. */
static const char *named_field(const parser *p, role r)
{
    if (fields_have(&p->set, r) && p->set.meanings[r].field > 0)
        return p->names.fields[p->set.meanings[r].field].name;
    const known_field *best = NULL;
    for (size_t i = 1; i <= p->names.count; i++) {
        const known_field *field = &p->names.fields[i];
        if (field->meaning.role == r && (!best || field->meaning.rank > best->meaning.rank))
            best = field;
    }
    return best ? best->name : NULL;
}

static const char *field_of(const reader *r, const record *rec, role of)
{
    if (of == ROLE_CACHE && !(r->traits.roles & ROLE_BIT(of)) && !fields_have(&r->parser.set, of))
        return NULL; /* "cache" and "state" are common names in other records */
    const char *name = named_field(&r->parser, of);
    if (!name && of == ROLE_METHOD && rec->method.len > 0)
        name = named_field(&r->parser, ROLE_URL); /* a whole request line */
    if (!name && (r->traits.roles & ROLE_BIT(of)))
        name = r->traits.format->labels[of];
    return name;
}

void reading_describe(const reader *r, const record *rec, slice url, log_reading *out)
{
    *out = (log_reading){.format_name = r->traits.format->name, .line = reader_line_number(r)};
    reading_copy_text(url, out->object, sizeof out->object - RANGE_TEXT_BYTES);
    if (rec->blocks > 0)
        snprintf(out->object, sizeof out->object, "block %" PRIu64, rec->block);
    if (rec->has_range) {
        char *end = stpcpy(out->object + strlen(out->object), ", ");
        print_range(&r->parser.range, end, RANGE_TEXT_BYTES - strlen(", "));
    }
    for (role of = ROLE_URL; of < ROLES; of++) {
        const char *name = field_of(r, rec, of);
        if (!name || of == ROLE_LOGGER || (r->ignored_roles & ROLE_BIT(of)))
            continue;
        role_reading *row = &out->roles[out->role_count++];
        row->role = role_name(of);
        reading_copy_text(slice_of(name), row->field, sizeof row->field);
        print_value(of, &r->parser, rec, row->value, sizeof row->value);
    }
}

bool reading_is_alike(const log_reading *a, const log_reading *b)
{
    if (a->format_name != b->format_name || a->role_count != b->role_count)
        return false;
    for (size_t i = 0; i < a->role_count; i++)
        if (a->roles[i].role != b->roles[i].role ||
            strcmp(a->roles[i].field, b->roles[i].field) != 0)
            return false;
    return true;
}
