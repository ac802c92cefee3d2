#include "digest/core/deflate.h"

#define ZLIB_CONST
#include <math.h>
#include <zlib.h>

enum {
    MIN_PLAIN_BYTES = 64,
    MAX_PLAIN_BYTES = 1 << 20, /* zlib takes about 15 ms for this much, and lookups wait */
    MIN_SAVED_BYTES = 6,
    CODE_TABLE_BYTES = 100,
    SAMPLE_BYTES = 16384,
    RAW_WINDOW = -15,
    MEMORY_LEVEL = 8,
    MAX_RATIO = 1032, /* deflate can do no better */
};

/*
 * A well-filled filter does not compress, and deflate is slow to find that out. Hashed data has
 * no repeated strings, so the entropy of a sample of its bytes predicts the result.
 */
static bool looks_compressible(const cd_buf *plain)
{
    const size_t len = plain->len < SAMPLE_BYTES ? plain->len : SAMPLE_BYTES;
    const uint8_t *sample = plain->data + (plain->len - len) / 2;
    uint32_t counts[256] = {0};
    for (size_t i = 0; i < len; i++)
        counts[sample[i]]++;
    double bits = 0;
    for (size_t i = 0; i < 256; i++)
        if (counts[i])
            bits += counts[i] * log2((double)len / counts[i]) + 3; /* 3 for the code table */
    return bits < 0.98 * 8 * (double)len;
}

double cd_deflate_estimate_bits(double plain_bits, double share_of_ones)
{
    if (plain_bits > 8.0 * (MAX_PLAIN_BYTES - MIN_PLAIN_BYTES)) /* which leaves room for a header */
        return plain_bits;
    const double p = fmin(fmax(share_of_ones, 0.001), 0.5);
    const double entropy = -p * log2(p) - (1 - p) * log2(1 - p);
    const double coding_loss = 0.01 + 0.06 * (1 - entropy); /* fitted to zlib's Z_RLE */
    return fmin((entropy + coding_loss) * plain_bits + 8.0 * CODE_TABLE_BYTES, plain_bits);
}

bool cd_deflate(const cd_buf *plain, cd_buf *out)
{
    if (plain->len < MIN_PLAIN_BYTES || plain->len > MAX_PLAIN_BYTES || !looks_compressible(plain))
        return false;
    z_stream z = {.next_in = plain->data, .avail_in = (uInt)plain->len};
    z.avail_out = z.avail_in - MIN_SAVED_BYTES;
    z.next_out = cd_buf_extend(out, z.avail_out);
    if (!z.next_out)
        return false;
    if (deflateInit2(&z, Z_BEST_SPEED, Z_DEFLATED, RAW_WINDOW, MEMORY_LEVEL, Z_RLE) != Z_OK)
        return false;
    const bool fits = deflate(&z, Z_FINISH) == Z_STREAM_END;
    out->len = z.total_out;
    deflateEnd(&z);
    return fits;
}

bool cd_inflate(cd_span deflated, size_t plain_bytes, cd_buf *out, cd_error *err)
{
    if (plain_bytes / MAX_RATIO > deflated.len)
        return CD_FAIL(err, CD_CORRUPT, "corrupt digest: %zu bytes cannot inflate to %zu",
                       deflated.len, plain_bytes);
    cd_buf_clear(out);
    z_stream z = {
        .next_in = deflated.data, .avail_in = (uInt)deflated.len, .avail_out = (uInt)plain_bytes};
    z.next_out = cd_buf_extend(out, plain_bytes);
    if (!z.next_out)
        return CD_FAIL_MEMORY(err);
    if (inflateInit2(&z, RAW_WINDOW) != Z_OK)
        return CD_FAIL_MEMORY(err);
    const int result = inflate(&z, Z_FINISH);
    inflateEnd(&z);
    if (result != Z_STREAM_END || z.avail_in > 0 || z.avail_out > 0)
        return CD_FAIL(err, CD_CORRUPT,
                       "corrupt digest: it does not inflate to the %zu bytes that it announces",
                       plain_bytes);
    return true;
}
