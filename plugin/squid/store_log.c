/* store.log: time action dir file key status date last-modified expires type sizes method URL */
#include "plugin/squid/store.h"

enum { TIME, ACTION, DIRECTORY, FILE_NUMBER, KEY, STATUS, DATE, MODIFIED, EXPIRES, FIELDS };

/* A content type may hold spaces, so what follows it is found by its own look. */
static bool is_get(slice rest)
{
    return slice_has(rest, " GET ");
}

bool squid_store_log_line(squid_store *store, slice line)
{
    slice field[FIELDS];
    for (size_t i = 0; i < FIELDS; i++)
        field[i] = slice_word(&line);
    cd_key key;
    uint64_t dir;
    uint64_t number;
    if (!cd_key_from_hex(field[KEY].at, field[KEY].len, &key) ||
        !slice_to_uint(field[FILE_NUMBER], 16, &number))
        return false;
    if (slice_is(field[DIRECTORY], "-1") || number == UINT32_MAX)
        return true; /* not on disk */
    if (!slice_to_uint(field[DIRECTORY], 10, &dir) || dir > UINT32_MAX || number > UINT32_MAX)
        return false;

    const squid_file file = {(uint32_t)dir, (uint32_t)number};
    if (!slice_is(field[ACTION], "SWAPOUT") || !is_get(line))
        return squid_store_release(store, file); /* RELEASE, SO_FAIL, or nothing that we share */
    uint64_t expires;
    const bool has_expiry = slice_to_uint(field[EXPIRES], 10, &expires) && expires < INT64_MAX;
    return squid_store_put(store, file, &key, has_expiry ? (int64_t)expires : -1);
}
