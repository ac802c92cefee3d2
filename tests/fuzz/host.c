#include "tests/fuzz/host.h"

#include <stdlib.h>

#include "tests/fuzz/fuzz.h"

typedef struct stand_in {
    plugin_host host;
    uv_loop_t loop;
    cd_keyset *keys;
} stand_in;

static void add(node *self, const cd_key *key, uint32_t expires)
{
    REQUIRE(cd_keyset_put(((stand_in *)self)->keys, key, expires, &(bool){false}));
}

static void purge(node *self, const cd_key *key, cd_moment moment)
{
    (void)moment;
    cd_keyset_remove(((stand_in *)self)->keys, key, NULL);
}

static void remove_key(node *self, const cd_key *key, cd_removal why)
{
    (void)why;
    purge(self, key, 0);
}

static void request(node *self, const cd_key *key, cd_outcome outcome)
{
    (void)self, (void)key, (void)outcome;
}

static void hits(node *self, const cd_key *key, uint64_t count)
{
    (void)self, (void)key, (void)count;
}

static const cd_keyset *keys(const node *self)
{
    return ((const stand_in *)self)->keys;
}

static void outcome(node *self, slice sibling, bool hit)
{
    (void)self, (void)hit;
    free(fuzz_exact_copy(sibling.at, sibling.len));
}

static bool is_verified(const node *self, const sibling_spec *sibling)
{
    (void)self, (void)sibling;
    return true;
}

static void served(node *self, const cd_key *key, slice url, uint64_t body_bytes)
{
    (void)self, (void)key, (void)body_bytes;
    free(fuzz_exact_copy(url.at, url.len));
}

static void unshared(node *self, unshared_kind kind, const char *reason, const cd_key *key,
                     slice url)
{
    REQUIRE(kind < UNSHARED_KINDS && *reason);
    served(self, key, url, 0);
}

const plugin_host *fuzz_host_open(void)
{
    static const sibling_spec sibling = {.name = "b", .proxy = {"127.0.0.1", DEFAULT_PROXY_PORT}};
    static const site where = {.name = "a", .siblings = &sibling, .sibling_count = 1};
    stand_in *s = malloc(sizeof *s);
    REQUIRE(s && uv_loop_init(&s->loop) == 0 && (s->keys = cd_keyset_new(0)));
    s->host = (plugin_host){.node = (node *)s,
                            .loop = &s->loop,
                            .hasher = fuzz_hasher(),
                            .site = &where,
                            .add = add,
                            .remove = remove_key,
                            .request = request,
                            .hits = hits,
                            .keys = keys,
                            .purge = purge,
                            .is_verified = is_verified,
                            .outcome = outcome,
                            .served = served,
                            .unshared = unshared};
    return &s->host;
}

void fuzz_host_close(const plugin_host *host)
{
    stand_in *s = (stand_in *)host->node;
    uv_run(&s->loop, UV_RUN_DEFAULT);
    REQUIRE(uv_loop_close(&s->loop) == 0);
    cd_keyset_free(s->keys);
    free(s);
}

int fuzz_loopback_socket(int type, uint16_t *port)
{
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t len = sizeof address;
    const int fd = socket(AF_INET, type | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    REQUIRE(fd >= 0 && bind(fd, (struct sockaddr *)&address, len) == 0 &&
            getsockname(fd, (struct sockaddr *)&address, &len) == 0);
    *port = ntohs(address.sin_port);
    return fd;
}
