/*
 * What a replica costs its reader. Two processes, so that the reader's memory is its own:
 *
 *     replica-cost publish OBJECTS STRATEGY [BLOOM_BITS_PER_OBJECT] > MESSAGES
 *     replica-cost follow OBJECTS MESSAGES...
 *
 * The messages are a full digest, small patches, and then enough churn to age the reader's heap.
 * Each side prints lines of JSON on standard error. Times are of the CPU.
 */
#include <malloc.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "cabdigest/publisher.h"
#include "cabdigest/replica.h"
#include "digest/core/mix.h"

enum {
    SMALL_PATCHES = 10000,
    SMALL_PATCH_OBJECTS = 16, /* that it replaces */
    CHURN_PATCHES = 200,
    CHURN_SHARE = 1000, /* each replaces one object in so many */
    LOOKUPS = 1 << 19,
    ROUNDS = 9,
    READ_BYTES = 1 << 16, /* as from a socket */
    MAX_READERS = 4,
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

typedef struct reader {
    cd_replica *replica;
    double join_ns;
    double longest_call_ns;
    double patch_ns;
    double bytes;
    double lookup_ns[3]; /* of keys of which none, half and all are cached */
    uint64_t false_positives;
} reader;

/* Gives the time that applying them took. */
static double apply_messages(reader *r, FILE *from, size_t count)
{
    cd_buf bytes = {0};
    for (size_t len; count > 0; count--)
        require(fread(&len, sizeof len, 1, from) && cd_buf_extend(&bytes, len) &&
                    fread(bytes.data + bytes.len - len, len, 1, from),
                "the messages end too soon");
    double total_ns = 0;
    for (size_t done = 0; done < bytes.len; done += READ_BYTES) {
        cd_error err;
        const size_t len = bytes.len - done < READ_BYTES ? bytes.len - done : READ_BYTES;
        const double start = cpu_ns();
        require(cd_replica_feed(r->replica, bytes.data + done, len, &err), err.text);
        const double took_ns = cpu_ns() - start;
        total_ns += took_ns;
        r->longest_call_ns = fmax(r->longest_call_ns, took_ns);
    }
    cd_buf_free(&bytes);
    return total_ns;
}

static reader follow(const char *path)
{
    const double before = resident_bytes();
    FILE *from = fopen(path, "rb");
    reader r = {.replica = cd_replica_new(CD_DEFAULT_MAX_DIGEST_BYTES)};
    require(from && r.replica, "cannot open the messages");
    r.join_ns = apply_messages(&r, from, 1);
    const double longest_call_ns = r.longest_call_ns;
    r.patch_ns = apply_messages(&r, from, SMALL_PATCHES) / SMALL_PATCHES;
    apply_messages(&r, from, CHURN_PATCHES);
    fclose(from);
    r.longest_call_ns = longest_call_ns;
    r.bytes = resident_bytes() - before;
    return r;
}

/* The readers take turns on the same keys, and each keeps its best round. */
static void time_lookups(reader *readers, int count, uint64_t objects, unsigned halves_cached)
{
    cd_key *keys = malloc(LOOKUPS * sizeof *keys);
    require(keys, "out of memory");
    for (uint64_t round = 0, seed = halves_cached; round < ROUNDS; round++) {
        uint64_t cached = 0;
        for (size_t i = 0; i < LOOKUPS; i++) {
            const bool is_cached = cd_random_below(&seed, 2) < halves_cached;
            const uint64_t place = cd_random_below(&seed, (uint32_t)objects);
            keys[i] = key_of(replaced_in_all(objects) + place + (is_cached ? 0 : objects));
            cached += is_cached;
        }
        for (reader *r = readers; r < readers + count; r++) {
            uint64_t yes = 0;
            const double start = cpu_ns();
            for (size_t i = 0; i < LOOKUPS; i++)
                yes += cd_replica_test(r->replica, &keys[i]);
            const double took_ns = (cpu_ns() - start) / LOOKUPS;
            double *best_ns = &r->lookup_ns[halves_cached];
            *best_ns = round > 0 ? fmin(*best_ns, took_ns) : took_ns;
            require(yes >= cached, "a cached key is unknown");
            r->false_positives += cached == 0 ? yes : 0;
        }
    }
    free(keys);
}

static void compare(uint64_t objects, char **paths, int count)
{
    reader readers[MAX_READERS];
    require(count <= MAX_READERS, "too many files");
    for (int i = 0; i < count; i++)
        readers[i] = follow(paths[i]);
    for (unsigned halves_cached = 0; halves_cached <= 2; halves_cached++)
        time_lookups(readers, count, objects, halves_cached);
    for (const reader *r = readers; r < readers + count; r++) {
        fprintf(stderr,
                "{\"join_ms\": %f, \"longest_call_ms\": %f, \"patch_us\": %f, "
                "\"bytes_per_object\": %f, \"absent_ns\": %f, \"mixed_ns\": %f, "
                "\"cached_ns\": %f, \"false_percent\": %f}\n",
                r->join_ns / 1e6, r->longest_call_ns / 1e6, r->patch_ns / 1e3,
                r->bytes / (double)objects, r->lookup_ns[0], r->lookup_ns[1], r->lookup_ns[2],
                100.0 * (double)r->false_positives / ROUNDS / LOOKUPS);
        cd_replica_free(r->replica);
    }
}

int main(int argc, char **argv)
{
    const uint64_t objects = argc > 3 ? strtoull(argv[2], NULL, 10) : 0;
    require(objects >= CHURN_SHARE, "see the top of replica_cost.c for the usage");
    if (strcmp(argv[1], "publish") == 0)
        publish(objects, argv[3], argc > 4 ? strtod(argv[4], NULL) : 0);
    else
        compare(objects, argv + 3, argc - 3);
    return 0;
}
