/* Decompressors behind one interface. */
#ifndef UTIL_CODEC_H
#define UTIL_CODEC_H

#include <stddef.h>
#include <stdint.h>

typedef struct codec_io {
    uint8_t *in;
    size_t in_len;
    uint8_t *out;
    size_t out_room;
} codec_io;

typedef enum codec_result { CODEC_MORE, CODEC_END, CODEC_DAMAGED } codec_result;

typedef struct codec {
    const char *name;
    const char *magic;
    void *(*open)(void);                              /* NULL when out of memory */
    codec_result (*step)(void *stream, codec_io *io); /* advances `io` */
    void (*close)(void *stream);
} codec;

/* NULL if these first bytes of a file belong to no codec. */
const codec *codec_detect(const uint8_t *bytes, size_t len);

#endif
