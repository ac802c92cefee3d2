#include "plugin/squid/store/swap_state.h"

#include <errno.h>

#include "plugin/squid/store/freshness.h"

enum { OP_ADD = 1, OP_DELETE = 2, OP_HEADER = 3, FORMAT_VERSION = 2, RECORD_BYTES = 72 };
enum { FLAG_ALWAYS_REVALIDATE = 1 << 1, FLAG_REVALIDATE_STALE = 1 << 5, BATCH_RECORDS = 4096 };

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

static bool check_header(FILE *file, cd_error *err)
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
    return true;
}

FILE *squid_swap_state_open(const char *path, cd_error *err)
{
    FILE *file = fopen(path, "rbe");
    if (!file) {
        cd_error_set(err, CD_IO, "%s", strerror(errno));
    } else if (!check_header(file, err)) {
        fclose(file);
        file = NULL;
    }
    return file;
}

static uint32_t expiry_of(const site_conf *conf, const swap_record *r)
{
    if (r->flags & FLAG_ALWAYS_REVALIDATE)
        return 0;
    const squid_times times = {r->timestamp, r->expires, r->last_modified,
                               r->flags & FLAG_REVALIDATE_STALE};
    return squid_expiry(conf, times, slice_of(""));
}

bool squid_swap_state_load(FILE *file, squid_store *store, uint32_t dir, cd_error *err)
{
    err->code = CD_OK;
    for (size_t count = 0; count < BATCH_RECORDS; count++) {
        /* A last record that is incomplete is being written, and store.log will tell of it. */
        swap_record record;
        if (fread(&record, sizeof record, 1, file) != 1) {
            if (ferror(file))
                cd_error_set(err, CD_IO, "%s", strerror(errno));
            return false;
        }
        const squid_file where = {dir, (uint32_t)record.file_number};
        if (!squid_file_is_valid(where) || (record.op != OP_ADD && record.op != OP_DELETE))
            return CD_FAIL(err, CD_CORRUPT, "record %ld is damaged",
                           ftell(file) / RECORD_BYTES - 1);
        if (record.op == OP_ADD)
            squid_store_put(store, where, &record.key, record.size,
                            expiry_of(store->conf, &record));
        else
            squid_store_release(store, where);
    }
    return true;
}
