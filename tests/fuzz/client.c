/* The C client's reading of replies, from a stand-in for peerd in this process. */
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "plugin/client/peerd_client.h"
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
