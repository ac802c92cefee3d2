/* swap.state, the index of a ufs, aufs or diskd store: a header, then a journal of fixed records.
 */
#include <errno.h>

#include "plugin/squid/store.h"

enum { OP_ADD = 1, OP_DELETE = 2, OP_HEADER = 3, FORMAT_VERSION = 2, RECORD_BYTES = 72 };

/* In the byte order and alignment of the host, which is Squid's too. */
typedef struct swap_record {
    uint8_t op;
    uint8_t checksum[3];
    int32_t file_number; /* in the header, the version */
    int64_t timestamp;   /* in the header, the size of a record in its first four bytes */
    int64_t last_use;
    int64_t expires;
    int64_t last_modified;
    uint64_t size;
    uint16_t references;
    uint16_t flags;
    cd_key key;
    uint32_t padding;
} swap_record;

_Static_assert(sizeof(swap_record) == RECORD_BYTES, "swap.state's records have 72 bytes");

static bool load(squid_store *store, uint32_t dir, FILE *file, cd_error *err)
{
    swap_record record;
    int32_t record_bytes = 0;
    const size_t got = fread(&record, 1, sizeof record, file);
    if (got == 0 && !ferror(file))
        return true;
    if (got == sizeof record)
        memcpy(&record_bytes, &record.timestamp, sizeof record_bytes);
    if (record_bytes != RECORD_BYTES || record.op != OP_HEADER ||
        record.file_number != FORMAT_VERSION)
        return CD_FAIL(err, CD_UNSUPPORTED, "not a swap.state of version 2 from a 64-bit Squid");

    /* A last record that is incomplete is being written, and store.log will tell of it. */
    for (size_t count = 1; fread(&record, sizeof record, 1, file) == 1; count++) {
        const squid_file where = {dir, (uint32_t)record.file_number};
        if (!(record.op == OP_ADD && squid_store_put(store, where, &record.key, record.expires)) &&
            !(record.op == OP_DELETE && squid_store_release(store, where)))
            return CD_FAIL(err, CD_CORRUPT, "record %zu is damaged", count);
    }
    return !ferror(file) || CD_FAIL(err, CD_IO, "%s", strerror(errno));
}

bool squid_swap_state_load(squid_store *store, uint32_t dir, const char *path, cd_error *err)
{
    FILE *file = fopen(path, "rbe");
    const bool ok = file ? load(store, dir, file, err) : CD_FAIL(err, CD_IO, "%s", strerror(errno));
    if (file)
        fclose(file);
    if (!ok)
        cd_error_prefix(err, "%s", path);
    return ok;
}
