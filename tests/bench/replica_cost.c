/*
 * What a replica costs its reader. Two processes, so that the reader's memory is its own:
 *
 *     replica-cost publish OBJECTS STRATEGY [BLOOM_BITS_PER_OBJECT] > messages
 *     replica-cost follow OBJECTS < messages
 *
 * The messages are a full digest, small patches, and then enough churn to age the reader's heap.
 * Each side prints its figures as JSON on standard error. Times are of the CPU.
 */
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "digest/mix.h"
#include "digest/publisher.h"
#include "digest/replica.h"

enum {
    SMALL_PATCHES = 10000,
    SMALL_PATCH_OBJECTS = 16, /* that it replaces */
    CHURN_PATCHES = 200,
    CHURN_SHARE = 1000, /* each replaces one object in so many */
    LOOKUPS = 1 << 20,
    ROUNDS = 5,
};

static void require(bool ok, const char *what)
{
    if (!ok) {
        fprintf(stderr, "replica-cost: %s\n", what);
        exit(1);
    }
}

static double cpu_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &now);
    return 1e9 * (double)now.tv_sec + (double)now.tv_nsec;
}

static double resident_bytes(void)
{
    char line[128] = "";
    malloc_trim(0);
    FILE *statm = fopen("/proc/self/statm", "r");
    require(statm && fgets(line, sizeof line, statm), "cannot read /proc/self/statm");
    fclose(statm);
    char *resident;
    strtod(line, &resident);
    return strtod(resident, NULL) * (double)sysconf(_SC_PAGESIZE);
}

static cd_key key_of(uint64_t number)
{
    const uint64_t halves[] = {cd_mix(number), cd_mix(~number)};
    cd_key key;
    memcpy(key.bytes, halves, sizeof key.bytes);
    return key;
}

static uint64_t replaced_in_all(uint64_t objects)
{
    return (uint64_t)SMALL_PATCHES * SMALL_PATCH_OBJECTS + CHURN_PATCHES * (objects / CHURN_SHARE);
}

static void write_message(const void *bytes, size_t len)
{
    require(fwrite(&len, sizeof len, 1, stdout) && fwrite(bytes, len, 1, stdout), "cannot write");
}

static void publish(uint64_t objects, const char *strategy, double bloom_bits)
{
    cd_publisher_config config = cd_publisher_defaults();
    config.strategy = strategy;
    config.capacity = (uint32_t)objects;
    config.static_size_bits = (uint32_t)(bloom_bits * (double)objects);
    config.static_interval = bloom_bits > 0;
    cd_publisher *pub = cd_publisher_new(&config, NULL);
    require(pub, "no such publisher");
    for (uint64_t n = 0; n < objects; n++) {
        const cd_key key = key_of(n);
        require(cd_publisher_add(pub, &key, CD_NEVER), "out of memory");
    }
    while (cd_publisher_work(pub))
        continue;
    cd_message message;
    require(cd_publisher_refresh(pub, &message), "the load was not published");
    cd_buf full = {0};
    const double start = cpu_ns();
    require(cd_publisher_snapshot(pub, &full), "out of memory");
    fprintf(stderr, "{\"snapshot_ms\": %f, \"full_bytes\": %zu}\n", (cpu_ns() - start) / 1e6,
            full.len);
    write_message(full.data, full.len);
    cd_buf_free(&full);

    for (uint64_t patch = 0, oldest = 0; patch < SMALL_PATCHES + CHURN_PATCHES; patch++) {
        const uint64_t count = patch < SMALL_PATCHES ? SMALL_PATCH_OBJECTS : objects / CHURN_SHARE;
        for (const uint64_t end = oldest + count; oldest < end; oldest++) {
            const cd_key keys[] = {key_of(oldest), key_of(oldest + objects)};
            cd_publisher_remove(pub, &keys[0], CD_EVICTED);
            require(cd_publisher_add(pub, &keys[1], CD_NEVER), "out of memory");
        }
        require(cd_publisher_refresh(pub, &message), "a change was not published");
        write_message(message.bytes, message.len);
    }
    cd_publisher_free(pub);
}

/* Gives the time that applying them took. */
static double apply_messages(cd_replica *replica, size_t count)
{
    cd_buf bytes = {0};
    for (size_t len; count > 0; count--)
        require(fread(&len, sizeof len, 1, stdin) && cd_buf_extend(&bytes, len) &&
                    fread(bytes.data + bytes.len - len, len, 1, stdin),
                "the messages end too soon");
    cd_error err;
    const double start = cpu_ns();
    require(cd_replica_feed(replica, bytes.data, bytes.len, &err), err.text);
    const double took_ns = cpu_ns() - start;
    cd_buf_free(&bytes);
    return took_ns;
}

/* The best of some rounds, each on other keys from the `count` that start at `first`. */
static double lookup_ns(const cd_replica *replica, uint64_t first, uint64_t count,
                        double *yes_share)
{
    cd_key *keys = malloc(LOOKUPS * sizeof *keys);
    require(keys, "out of memory");
    double best_ns = 0;
    uint64_t yes = 0;
    for (uint64_t round = 0, seed = first; round < ROUNDS; round++) {
        for (size_t i = 0; i < LOOKUPS; i++)
            keys[i] = key_of(first + cd_random_below(&seed, (uint32_t)count));
        const double start = cpu_ns();
        for (size_t i = 0; i < LOOKUPS; i++)
            yes += cd_replica_test(replica, &keys[i]);
        const double took_ns = (cpu_ns() - start) / LOOKUPS;
        best_ns = round == 0 || took_ns < best_ns ? took_ns : best_ns;
    }
    free(keys);
    *yes_share = (double)yes / ROUNDS / LOOKUPS;
    return best_ns;
}

static void follow(uint64_t objects)
{
    const double before = resident_bytes();
    cd_replica *replica = cd_replica_new(CD_DEFAULT_MAX_DIGEST_BYTES);
    require(replica, "out of memory");
    const double join_ns = apply_messages(replica, 1);
    const double patch_ns = apply_messages(replica, SMALL_PATCHES) / SMALL_PATCHES;
    apply_messages(replica, CHURN_PATCHES);
    const double bytes = (resident_bytes() - before) / (double)objects;

    double known;
    double false_share;
    const uint64_t oldest = replaced_in_all(objects);
    const double held_ns = lookup_ns(replica, oldest, objects, &known);
    const double absent_ns = lookup_ns(replica, oldest + objects, UINT32_MAX, &false_share);
    require(known >= 1, "a cached key is unknown");
    fprintf(stderr,
            "{\"join_ms\": %f, \"patch_us\": %f, \"bytes_per_object\": %f, \"held_ns\": %f, "
            "\"absent_ns\": %f, \"false_positives\": %f}\n",
            join_ns / 1e6, patch_ns / 1e3, bytes, held_ns, absent_ns, false_share);
    cd_replica_free(replica);
}

int main(int argc, char **argv)
{
    const uint64_t objects = argc > 2 ? strtoull(argv[2], NULL, 10) : 0;
    require(objects >= CHURN_SHARE, "see the top of replica_cost.c for the usage");
    if (strcmp(argv[1], "publish") == 0 && argc > 3)
        publish(objects, argv[3], argc > 4 ? strtod(argv[4], NULL) : 0);
    else
        follow(objects);
    return 0;
}
