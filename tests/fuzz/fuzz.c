#include "tests/fuzz/fuzz.h"

#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>
#include <unistd.h>

#include "digest/core/mix.h"

#define TARGET(name) extern const target name##_target;
#include "tests/fuzz/targets.def"
#undef TARGET

const target *target_at(size_t i)
{
    static const target *const targets[] = {
#define TARGET(name) &name##_target,
#include "tests/fuzz/targets.def" // NOLINT(readability-duplicate-include)
        NULL};
    return targets[i];
}

const target *target_named(const char *name)
{
    size_t i = 0;
    while (target_at(i) && strcmp(target_at(i)->name, name) != 0)
        i++;
    return target_at(i);
}

/* Not on standard error, which run.sh discards along with the daemon's log. */
void fuzz_fail(const char *condition, const char *file, int line)
{
    printf("%s:%d: this does not hold: %s\n", file, line, condition);
    fflush(stdout);
    abort();
}

cd_buf *seeds_add(seeds *s)
{
    REQUIRE(s->count < MAX_SEEDS);
    return &s->at[s->count++];
}

cd_span fuzz_take_part(cd_span *input)
{
    input->failed = false; /* a short read before this one left the rest in place */
    size_t len = input->len >= 2 ? (size_t)cd_span_uint(input, 2) : input->len;
    len = len < input->len ? len : input->len;
    return (cd_span){cd_span_take(input, len), len};
}

void fuzz_put_part(cd_buf *out, const void *bytes, size_t len)
{
    cd_buf_put_uint(out, len, 2);
    cd_buf_put(out, bytes, len);
}

void *fuzz_exact_copy(const void *bytes, size_t len)
{
    void *copy = malloc(len); // NOLINT(clang-analyzer-optin.portability.UnixAPI): 0 is a case too
    REQUIRE(copy);
    return len > 0 ? memcpy(copy, bytes, len) : copy;
}

char *fuzz_string(slice text)
{
    char *copy = strndup(text.at, text.len);
    REQUIRE(copy);
    return copy;
}

static char folder[PATH_MAX];

static void remove_folder(void)
{
    DIR *dir = opendir(folder);
    for (const struct dirent *entry; dir && (entry = readdir(dir));)
        unlinkat(dirfd(dir), entry->d_name, 0);
    if (dir)
        closedir(dir);
    rmdir(folder);
}

const char *fuzz_path(const char *name)
{
    static char path[2 * PATH_MAX];
    if (!folder[0]) {
        snprintf(folder, sizeof folder, "%s/fuzz-XXXXXX",
                 getenv("TMPDIR") ? getenv("TMPDIR") : "/tmp");
        REQUIRE(mkdtemp(folder) && atexit(remove_folder) == 0);
    }
    snprintf(path, sizeof path, "%s/%s", folder, name);
    return path;
}

char *fuzz_file(const char *name, cd_span content)
{
    char *path = fuzz_string(slice_of(fuzz_path(name)));
    unlink(path); /* truncating would make ext4 write the old content out */
    const int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    REQUIRE(fd >= 0 && write(fd, content.data, content.len) == (ssize_t)content.len);
    close(fd);
    return path;
}

cd_key fuzz_key(uint64_t number)
{
    const uint64_t halves[] = {cd_mix(number), cd_mix(~number)};
    cd_key key;
    memcpy(key.bytes, halves, sizeof key.bytes);
    return key;
}

cd_hasher *fuzz_hasher(void)
{
    static cd_hasher *hasher;
    if (!hasher)
        hasher = cd_hasher_new(NULL);
    REQUIRE(hasher);
    return hasher;
}
