#include "digest/util/codec.h"

#include <bzlib.h>
#include <lzma.h>
#include <stdlib.h>
#include <string.h>
#include <zlib.h>
#include <zstd.h>

static void advance(codec_io *io, size_t in_left, size_t out_left)
{
    io->in += io->in_len - in_left;
    io->in_len = in_left;
    io->out += io->out_room - out_left;
    io->out_room = out_left;
}

static void *gzip_open(void)
{
    const int gzip_window = 16 + MAX_WBITS;
    z_stream *z = calloc(1, sizeof *z);
    if (z && inflateInit2(z, gzip_window) == Z_OK)
        return z;
    free(z);
    return NULL;
}

static codec_result gzip_step(void *stream, codec_io *io)
{
    z_stream *z = stream;
    z->next_in = io->in;
    z->avail_in = (uInt)io->in_len;
    z->next_out = io->out;
    z->avail_out = (uInt)io->out_room;
    const int status = inflate(z, Z_NO_FLUSH);
    advance(io, z->avail_in, z->avail_out);
    if (status == Z_STREAM_END)
        return CODEC_END;
    return status == Z_OK || status == Z_BUF_ERROR ? CODEC_MORE : CODEC_DAMAGED;
}

static void gzip_close(void *stream)
{
    inflateEnd(stream);
    free(stream);
}

static void *xz_open(void)
{
    lzma_stream *z = calloc(1, sizeof *z);
    if (z && lzma_stream_decoder(z, UINT64_MAX, 0) == LZMA_OK)
        return z;
    free(z);
    return NULL;
}

static codec_result xz_step(void *stream, codec_io *io)
{
    lzma_stream *z = stream;
    z->next_in = io->in;
    z->avail_in = io->in_len;
    z->next_out = io->out;
    z->avail_out = io->out_room;
    const lzma_ret status = lzma_code(z, LZMA_RUN);
    advance(io, z->avail_in, z->avail_out);
    if (status == LZMA_STREAM_END)
        return CODEC_END;
    return status == LZMA_OK || status == LZMA_BUF_ERROR ? CODEC_MORE : CODEC_DAMAGED;
}

static void xz_close(void *stream)
{
    lzma_end(stream);
    free(stream);
}

static void *zstd_open(void)
{
    return ZSTD_createDStream();
}

static codec_result zstd_step(void *stream, codec_io *io)
{
    ZSTD_inBuffer in = {io->in, io->in_len, 0};
    ZSTD_outBuffer out = {io->out, io->out_room, 0};
    const size_t status = ZSTD_decompressStream(stream, &out, &in);
    advance(io, in.size - in.pos, out.size - out.pos);
    if (ZSTD_isError(status))
        return CODEC_DAMAGED;
    return status == 0 ? CODEC_END : CODEC_MORE;
}

static void zstd_close(void *stream)
{
    ZSTD_freeDStream(stream);
}

static void *bzip2_open(void)
{
    bz_stream *z = calloc(1, sizeof *z);
    if (z && BZ2_bzDecompressInit(z, 0, 0) == BZ_OK)
        return z;
    free(z);
    return NULL;
}

static codec_result bzip2_step(void *stream, codec_io *io)
{
    bz_stream *z = stream;
    z->next_in = (char *)io->in;
    z->avail_in = (unsigned)io->in_len;
    z->next_out = (char *)io->out;
    z->avail_out = (unsigned)io->out_room;
    const int status = BZ2_bzDecompress(z);
    advance(io, z->avail_in, z->avail_out);
    if (status == BZ_STREAM_END)
        return CODEC_END;
    return status == BZ_OK ? CODEC_MORE : CODEC_DAMAGED;
}

static void bzip2_close(void *stream)
{
    BZ2_bzDecompressEnd(stream);
    free(stream);
}

const codec *codec_detect(const uint8_t *bytes, size_t len)
{
    static const codec codecs[] = {
        {"gzip", "\x1f\x8b", gzip_open, gzip_step, gzip_close},
        {"xz", "\xfd\x37zXZ", xz_open, xz_step, xz_close},
        {"zstd", "\x28\xb5\x2f\xfd", zstd_open, zstd_step, zstd_close},
        {"zstd", "\x50\x2a\x4d\x18", zstd_open, zstd_step, zstd_close}, /* from pzstd */
        {"bzip2", "BZh", bzip2_open, bzip2_step, bzip2_close},
    };
    for (size_t i = 0; i < sizeof codecs / sizeof *codecs; i++) {
        const size_t magic_len = strlen(codecs[i].magic);
        if (len >= magic_len && memcmp(bytes, codecs[i].magic, magic_len) == 0)
            return &codecs[i];
    }
    return NULL;
}
