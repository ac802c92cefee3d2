#include "digest/util/input.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "digest/util/codec.h"

enum { RAW_BYTES = 1 << 16, MAGIC_BYTES = 6 };

struct input {
    int fd;
    uint64_t size; /* 0 if unknown */
    uint64_t position;
    bool at_end;
    const codec *codec;
    void *stream; /* NULL between the members of an archive */
    codec_io io;
    uint8_t raw[RAW_BYTES];
};

static bool read_some(input *in, uint8_t *to, size_t room, size_t *got, cd_error *err)
{
    ssize_t count = 0;
    while (!in->at_end) {
        count = read(in->fd, to, room);
        if (count >= 0)
            break;
        if (errno != EINTR)
            return CD_FAIL(err, CD_IO, "cannot read it: %s", strerror(errno));
    }
    *got = (size_t)count;
    in->position += *got;
    in->at_end = count == 0;
    return true;
}

/* A pipe may give its first bytes one by one. */
static bool detect_codec(input *in, cd_error *err)
{
    in->io.in = in->raw;
    while (in->io.in_len < MAGIC_BYTES && !in->at_end && !memchr(in->raw, '\n', in->io.in_len)) {
        size_t got;
        if (!read_some(in, in->raw + in->io.in_len, RAW_BYTES - in->io.in_len, &got, err))
            return false;
        in->io.in_len += got;
    }
    in->codec = codec_detect(in->raw, in->io.in_len);
    return true;
}

input *input_open(const char *path, cd_error *err)
{
    input *in = calloc(1, sizeof *in);
    if (!in) {
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
        return NULL;
    }
    struct stat info;
    in->fd = strcmp(path, "-") == 0 ? dup(STDIN_FILENO) : open(path, O_RDONLY | O_CLOEXEC);
    if (in->fd < 0 || fstat(in->fd, &info) != 0) {
        cd_error_set(err, CD_IO, "cannot open it: %s", strerror(errno));
    } else if (detect_codec(in, err)) {
        in->size = S_ISREG(info.st_mode) ? (uint64_t)info.st_size : 0;
        return in;
    }
    input_close(in);
    return NULL;
}

void input_close(input *in)
{
    if (!in)
        return;
    if (in->stream)
        in->codec->close(in->stream);
    if (in->fd >= 0)
        close(in->fd);
    free(in);
}

static bool decompress(input *in, cd_error *err)
{
    codec_io *io = &in->io;
    for (const size_t room = io->out_room; io->out_room == room;) {
        if (io->in_len == 0) {
            io->in = in->raw;
            if (!read_some(in, in->raw, RAW_BYTES, &io->in_len, err))
                return false;
        }
        for (; !in->stream && io->in_len > 0 && *io->in == 0; io->in_len--)
            io->in++; /* padding after a member */
        if (!in->stream && io->in_len == 0) {
            if (in->at_end)
                break;
            continue;
        }
        if (!in->stream)
            in->stream = in->codec->open();
        if (!in->stream)
            return CD_FAIL_MEMORY(err);

        const codec_result result = in->codec->step(in->stream, io);
        if (result == CODEC_DAMAGED)
            return CD_FAIL(err, CD_CORRUPT, "the %s data is damaged", in->codec->name);
        if (result == CODEC_END) {
            in->codec->close(in->stream);
            in->stream = NULL;
        } else if (in->at_end && io->out_room == room) {
            return CD_FAIL(err, CD_TRUNCATED, "the %s data is truncated: the file ends too early",
                           in->codec->name);
        }
    }
    return true;
}

bool input_read(input *in, uint8_t *to, size_t room, size_t *got, cd_error *err)
{
    codec_io *io = &in->io;
    if (in->codec) {
        io->out = to;
        io->out_room = room;
        const bool ok = decompress(in, err);
        *got = room - io->out_room;
        return ok;
    }
    if (io->in_len == 0)
        return read_some(in, to, room, got, err);
    *got = io->in_len < room ? io->in_len : room;
    memcpy(to, io->in, *got);
    io->in += *got;
    io->in_len -= *got;
    return true;
}

double input_progress(const input *in)
{
    return in->size ? (double)in->position / (double)in->size : -1;
}
