/* The targets without libFuzzer: a repeatable run of blind mutations, for any compiler. */
#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>
#include <unistd.h>

#include "digest/core/mix.h"
#include "tests/fuzz/fuzz.h"

static const char usage[] =
    "Usage: mutate list                    name the targets\n"
    "       mutate run TARGET COUNT FILE   run its seeds, then COUNT mutations; after a crash,\n"
    "                                      FILE has the input\n"
    "       mutate replay TARGET FILE      run one input\n"
    "       mutate seeds TARGET FOLDER     write its seeds\n";

static size_t below(uint64_t *random, size_t range)
{
    return cd_random_below(random, (uint32_t)range);
}

static void replace(cd_buf *input, size_t at, size_t removed, const void *bytes, size_t len)
{
    cd_buf result = {0};
    cd_buf_put(&result, input->data, at);
    cd_buf_put(&result, bytes, len);
    cd_buf_put(&result, input->data + at + removed, input->len - at - removed);
    cd_buf_free(input);
    *input = result;
}

static void mutate(cd_buf *input, const seeds *all, uint64_t *random)
{
    static const char *const edges[] = {"\xff\xff\xff\xff",
                                        "\x7f\xff\xff\xff",
                                        "\x80",
                                        "\"",
                                        "\\",
                                        "\n",
                                        " ",
                                        "-",
                                        "%",
                                        "0",
                                        "4294967296",
                                        "9999999999999999999",
                                        "18446744073709551616"};
    if (input->len == 0)
        return;
    const size_t at = below(random, input->len);
    const size_t span = below(random, 1 + (input->len - at < 16 ? input->len - at : 16));
    const char *edge = edges[below(random, COUNT_OF(edges))];
    const cd_buf *other = &all->at[below(random, all->count)];
    const size_t from = below(random, other->len);
    switch (below(random, 7)) {
    case 0:
        input->data[at] ^= (uint8_t)(1U << below(random, 8));
        break;
    case 1:
        input->data[at] = (uint8_t)below(random, 256);
        break;
    case 2:
        memset(input->data + at, below(random, 2) ? 0 : 0xff, span);
        break;
    case 3:
        input->len = at;
        break;
    case 4:
        replace(input, at, span, NULL, 0);
        break;
    case 5:
        replace(input, at, span, edge, strlen(edge));
        break;
    default:
        replace(input, at, span, other->data + from, below(random, other->len - from + 1));
    }
}

static bool run_one(const target *t, const cd_buf *input)
{
    uint8_t *copy = fuzz_exact_copy(input->data, input->len);
    const bool accepted = t->run((cd_span){copy, input->len});
    free(copy);
    return accepted;
}

static bool keep(int fd, const cd_buf *input)
{
    return pwrite(fd, input->data, input->len, 0) == (ssize_t)input->len &&
           ftruncate(fd, (off_t)input->len) == 0;
}

/* Prints how many seeds there are, how many were accepted, and how many mutations were. */
static bool run(const target *t, const seeds *all, unsigned long count, const char *path)
{
    const int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0644);
    size_t accepted[2] = {0};
    uint64_t random = 1;
    cd_buf input = {0};
    for (size_t i = 0; i < all->count + count; i++) {
        const bool mutated = i >= all->count;
        input.len = 0;
        cd_buf_put(&input, all->at[i % all->count].data, all->at[i % all->count].len);
        for (size_t changes = mutated ? 1 + below(&random, 4) : 0; changes > 0; changes--)
            mutate(&input, all, &random);
        REQUIRE(keep(fd, &input));
        accepted[mutated] += run_one(t, &input);
    }
    cd_buf_free(&input);
    printf("%zu %zu %zu\n", all->count, accepted[false], accepted[true]);
    return close(fd) == 0;
}

static bool replay(const target *t, const char *path)
{
    static uint8_t bytes[1 << 20];
    FILE *file = fopen(path, "rbe");
    if (!file)
        return false;
    const cd_buf input = {bytes, fread(bytes, 1, sizeof bytes, file)};
    puts(run_one(t, &input) ? "accepted" : "refused");
    return fclose(file) == 0;
}

static bool write_seeds(const seeds *all, const char *folder)
{
    bool ok = true;
    for (size_t i = 0; ok && i < all->count; i++) {
        char path[PATH_MAX];
        snprintf(path, sizeof path, "%s/seed-%zu", folder, i);
        const int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0644);
        ok = fd >= 0 && keep(fd, &all->at[i]) && close(fd) == 0;
    }
    return ok;
}

int main(int argc, char **argv)
{
    static seeds all;
    if (argc == 2 && strcmp(argv[1], "list") == 0) {
        for (size_t i = 0; target_at(i); i++)
            puts(target_at(i)->name);
        return 0;
    }
    const target *t = argc >= 4 ? target_named(argv[2]) : NULL;
    for (size_t i = 0; t && t->texts && t->texts[i]; i++)
        cd_buf_puts(seeds_add(&all), t->texts[i]);
    if (t && t->make_seeds)
        t->make_seeds(&all);

    bool ok;
    if (t && all.count > 0 && argc == 5 && strcmp(argv[1], "run") == 0) {
        ok = run(t, &all, strtoul(argv[3], NULL, 10), argv[4]);
    } else if (t && strcmp(argv[1], "replay") == 0) {
        ok = replay(t, argv[3]);
    } else if (t && strcmp(argv[1], "seeds") == 0) {
        ok = write_seeds(&all, argv[3]);
    } else {
        fputs(usage, stderr);
        return 2;
    }
    if (!ok)
        perror(argv[argc - 1]);
    return !ok;
}
