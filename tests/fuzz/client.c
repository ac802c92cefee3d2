/* The C client's reading of replies, from a stand-in for peerd in this process. */
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "plugin/client/directory.h"
#include "plugin/client/replies.h"
#include "tests/fuzz/fuzz.h"

enum { TIMEOUT_MS = 5000, ROOM = 3 };

static int listen_at(const char *path)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    const int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    REQUIRE(strlen(path) < sizeof address.sun_path);
    memcpy(address.sun_path, path, strlen(path));
    unlink(path);
    REQUIRE(bind(fd, (const struct sockaddr *)&address, sizeof address) == 0 && listen(fd, 1) == 0);
    return fd;
}

static bool run(cd_span input)
{
    const int listener = listen_at(fuzz_path("peerd.sock"));
    peerd_client *client = peerd_client_new(fuzz_path("peerd.sock"));
    REQUIRE(client && peerd_add(client, "http://h/", UINT32_MAX) == PEERD_OK &&
            peerd_flush(client, TIMEOUT_MS) == PEERD_OK);
    /* Its replies may come before the lookup's. */
    int cookie;
    REQUIRE(peerd_acquire_start(client, "http://h/", PEERD_FIRST, TIMEOUT_MS, &cookie) == PEERD_OK);
    const int server = accept(listener, NULL, NULL);
    close(listener);
    REQUIRE(send(server, input.data, input.len, MSG_DONTWAIT) >= 0 &&
            shutdown(server, SHUT_WR) == 0);

    peerd_sibling found[ROOM];
    size_t count;
    const bool ok = peerd_lookup(client, "http://h/", TIMEOUT_MS, found, ROOM, &count) == PEERD_OK;
    REQUIRE(ok ? count <= ROOM : *peerd_client_error(client) != '\0');
    for (size_t i = 0; ok && i < count; i++)
        REQUIRE(memchr(found[i].name, '\0', sizeof found[i].name) &&
                memchr(found[i].host, '\0', sizeof found[i].host));
    peerd_acquired answer;
    while (!peerd_acquire_next(client, &answer))
        continue; /* until it has read to the end of the input */
    REQUIRE(answer.cookie == &cookie && answer.source.count <= PEERD_MAX_SOURCES);
    REQUIRE(answer.result == PEERD_OK || answer.source.count == 0);
    REQUIRE(!peerd_acquire_next(client, &answer));
    peerd_client_free(client);
    close(server);
    return ok;
}

static const char *const texts[] = {"ok b=127.0.0.2:3128,c=[::1]:80,d=d.test:1,e=e:2\n",
                                    "ok -\n",
                                    "@1 wait 20\n@1 sibling keep b=[::1]:80,c=c:1\nok -\n",
                                    "@1 error no\nok -\n",
                                    "error there is no command \"acquire\"\nok -\nok b=b:1\n",
                                    "error there is no such command\n",
                                    NULL};

const target client_target = {"client", run, texts};

/* The first line is a reply to `siblings` or an order to take an object, and the rest a proof. */
static bool run_module_replies(cd_span input)
{
    slice proof = text_of(input);
    const slice line = slice_until(&proof, '\n');
    take_order take;
    if (reply_parse_take(line, &take)) {
        REQUIRE(take.offer.proof[strspn(take.offer.proof, "0123456789abcdef.")] == '\0');
        return true;
    }
    sibling_directory *directory = directory_parse(line);
    const cd_key key = fuzz_key(1);
    const admission_request request = {in6addr_loopback, proof, &key, 1};
    REQUIRE(directory_admit(directory, &request) != ADMIT_PROOF);
    const bool ok = directory != NULL;
    directory_free(directory);
    return ok;
}

#define HEX "000102030405060708090a0b0c0d0e0f"

static const char *const module_replies[] = {
    "take 7 b=[::1]:80;nginx;proofs+tls;1f." HEX ";b.test fetch=5+0 d evict=1",
    "b=[::1]:80,c=10.0.0.1:1 ::1,10.0.0.1 clock=9 keys=" HEX "," HEX " credentials=" HEX
    " squids=::1 unproved=-\nffffff." HEX "." HEX,
    NULL};

const target module_replies_target = {"module_replies", run_module_replies, module_replies};
