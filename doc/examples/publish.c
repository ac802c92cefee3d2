/*
 * A publisher and a replica in one process.
 *
 *     cc publish.c $(pkg-config --cflags --libs cabdigest)
 */
#include <cabdigest/cabdigest.h>
#include <stdio.h>

enum { OBJECTS = 5000 };

static cd_key key_of(cd_hasher *hasher, int object)
{
    char url[64];
    const int len = snprintf(url, sizeof url, "http://example.org/%d", object);
    return cd_key_of_url(hasher, url, (size_t)len);
}

/* Where a real program has a network. */
static bool deliver(cd_publisher *publisher, cd_replica *replica, uint64_t now_ms, cd_error *err)
{
    while (cd_publisher_work(publisher))
        continue;
    for (cd_message message; cd_publisher_poll(publisher, now_ms, &message);)
        if (!cd_replica_feed(replica, message.bytes, message.len, err))
            return false;
    return true;
}

static bool run(cd_hasher *hasher, cd_publisher *publisher, cd_replica *replica, cd_error *err)
{
    cd_buf first = {0};
    bool ok = replica && cd_publisher_snapshot(publisher, &first)
                  ? cd_replica_feed(replica, first.data, first.len, err)
                  : CD_FAIL_MEMORY(err);
    cd_buf_free(&first);

    uint64_t now_ms = 0;
    for (int object = 0; ok && object < OBJECTS; object++) {
        const cd_key key = key_of(hasher, object);
        cd_publisher_request(publisher, &key, CD_MISS);
        cd_publisher_add(publisher, &key, CD_NEVER);
        ok = deliver(publisher, replica, ++now_ms, err);
    }
    while (ok && cd_publisher_describe(publisher).pending)
        ok = deliver(publisher, replica, now_ms += 100, err);
    if (!ok)
        return false;

    int known = 0;
    for (int object = 0; object < OBJECTS; object++) {
        const cd_key key = key_of(hasher, object);
        known += cd_replica_test(replica, &key);
    }
    printf("The replica knows %d of %d objects, for %.0f bytes.\n", known, OBJECTS,
           cd_publisher_describe(publisher).total.sent_bits / 8);
    return true;
}

int main(void)
{
    cd_error err;
    cd_publisher_config config = cd_publisher_defaults();
    config.epoch = 1; /* a real publisher takes a random one at each start */
    cd_hasher *hasher = cd_hasher_new(&err);
    cd_publisher *publisher = hasher ? cd_publisher_new(&config, &err) : NULL;
    cd_replica *replica = cd_replica_new(CD_DEFAULT_MAX_DIGEST_BYTES);

    const bool ok = publisher && run(hasher, publisher, replica, &err);
    if (!ok)
        fprintf(stderr, "%s\n", err.text);
    cd_replica_free(replica);
    cd_publisher_free(publisher);
    cd_hasher_free(hasher);
    return ok ? 0 : 1;
}
