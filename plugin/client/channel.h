/* Lines to and from peerd, over a connection that comes and goes. */
#ifndef PLUGIN_CLIENT_CHANNEL_H
#define PLUGIN_CLIENT_CHANNEL_H

#include <sys/un.h>

#include "plugin/client/peerd_client.h"

enum { MAX_REPLY_BYTES = 96 << 10 }; /* above `locate` for the most siblings that peerd takes */

typedef struct channel {
    char path[sizeof((struct sockaddr_un *)0)->sun_path];
    int fd; /* or -1 */

    char *queue; /* whole lines; those before `sent` have left */
    size_t sent;
    size_t queued;
    size_t queue_capacity;
    size_t bound_bytes; /* of the unsent: the rest of a line that no other connection can take */

    bool awaiting; /* a question is open. There is never more than one */
    bool lost;     /* peerd may have missed an event. Only the owner clears it */
    char error[512];
    size_t reply_len;
    char reply[MAX_REPLY_BYTES];
} channel;

/* A time on the steady clock. */
typedef struct deadline {
    int64_t ns;
} deadline;

deadline deadline_in(unsigned ms);

/* Records the sentence, and returns `result`. */
peerd_result channel_fail(channel *ch, peerd_result result, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* Queues the line that the two texts make. */
peerd_result channel_queue(channel *ch, const char *command, const char *argument);
peerd_result channel_flush(channel *ch, deadline by);

/* Waits for the reply to a question that timed out, if there is one, and drops it. */
peerd_result channel_catch_up(channel *ch, deadline by);

/* No question may be open. `*value` is what follows "ok ", and lasts until the next call. */
peerd_result channel_ask(channel *ch, const char *command, const char *argument, deadline by,
                         const char **value);

void channel_hang_up(channel *ch);

#endif
