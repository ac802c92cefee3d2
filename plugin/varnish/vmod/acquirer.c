#include "plugin/varnish/vmod/acquirer.h"

#include <poll.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

typedef struct question {
    VTAILQ_ENTRY(question) link;
    pthread_cond_t wakeup;
    peerd_answer *answer;
    bool answered;
} question;

struct acquirer {
    pthread_mutex_t lock;
    const char *socket_path; /* borrowed */
    unsigned timeout_ms;
    peerd_client *client;
    VTAILQ_HEAD(, question) questions; /* the first one's worker reads the connection */
    int reader_event;                  /* makes that worker look at the client again */
};

static void make_client(acquirer *self)
{
    self->client = peerd_client_new(self->socket_path);
    if (self->client)
        peerd_client_greet(self->client, PEERD_VARNISH, VMOD_FEATURES);
}

acquirer *acquirer_new(const char *socket_path, vtim_dur timeout)
{
    acquirer *self = calloc(1, sizeof *self);
    if (!self)
        return NULL;
    pthread_mutex_init(&self->lock, NULL);
    VTAILQ_INIT(&self->questions);
    self->socket_path = socket_path;
    self->timeout_ms = (unsigned)round(1e3 * timeout);
    self->reader_event = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (self->reader_event >= 0)
        make_client(self);
    if (self->client)
        return self;
    const int error = errno;
    acquirer_free(self);
    errno = error;
    return NULL;
}

void acquirer_free(acquirer *self)
{
    if (!self)
        return;
    peerd_client_free(self->client);
    if (self->reader_event >= 0)
        close(self->reader_event);
    pthread_mutex_destroy(&self->lock);
    free(self);
}

void acquirer_disconnect(acquirer *self)
{
    peerd_client_free(self->client);
    self->client = NULL;
}

static void deliver_answers(acquirer *self)
{
    peerd_answer answer;
    while (peerd_ask_next(self->client, &answer)) {
        question *q = answer.cookie;
        *q->answer = answer;
        q->answered = true;
        pthread_cond_signal(&q->wakeup);
    }
}

/* Releases the lock meanwhile. */
static void await_connection(acquirer *self)
{
    const peerd_watch watch = peerd_client_watch(self->client);
    struct pollfd wanted[] = {
        {.fd = self->reader_event, .events = POLLIN},
        {.fd = watch.fd, .events = watch.writing ? POLLIN | POLLOUT : POLLIN}};
    pthread_mutex_unlock(&self->lock);
    poll(wanted, 2, watch.timeout_ms);
    eventfd_t ignored;
    if (wanted[0].revents)
        eventfd_read(self->reader_event, &ignored);
    pthread_mutex_lock(&self->lock);
}

static void await_answer(acquirer *self, question *q)
{
    VTAILQ_INSERT_TAIL(&self->questions, q, link);
    if (VTAILQ_FIRST(&self->questions) != q)
        eventfd_write(self->reader_event, 1);
    while (!q->answered && VTAILQ_FIRST(&self->questions) != q)
        pthread_cond_wait(&q->wakeup, &self->lock);
    while (!q->answered) {
        deliver_answers(self);
        if (!q->answered)
            await_connection(self);
    }
    const bool was_reader = VTAILQ_FIRST(&self->questions) == q;
    VTAILQ_REMOVE(&self->questions, q, link);
    if (was_reader && !VTAILQ_EMPTY(&self->questions))
        pthread_cond_signal(&VTAILQ_FIRST(&self->questions)->wakeup);
}

bool acquirer_ask(acquirer *self, const peerd_question *asked, peerd_answer *answer)
{
    *answer = (peerd_answer){.result = PEERD_FULL};
    question q = {.wakeup = PTHREAD_COND_INITIALIZER, .answer = answer};
    pthread_mutex_lock(&self->lock);
    if (!self->client)
        make_client(self);
    if (self->client)
        answer->result = peerd_ask_start(self->client, asked, self->timeout_ms, &q);
    if (answer->result == PEERD_OK)
        await_answer(self, &q);
    pthread_mutex_unlock(&self->lock);
    pthread_cond_destroy(&q.wakeup);
    return answer->result == PEERD_OK;
}
