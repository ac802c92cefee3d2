/* The thread that tells peerd of objects and requests, so that no worker ever writes to it. */
#ifndef VMOD_FEED_H
#define VMOD_FEED_H

#include <stdbool.h>
#include <stdint.h>

#include "plugin/varnish/counters.h"

/* Starts the thread, or moves it to this socket. Only one thread may call these two. */
bool feed_start(const char *socket_path);
void feed_stop(void);

typedef enum event_kind {
    EVENT_MISS, /* these two have an object's name */
    EVENT_ERROR_PREVENTED,
    EVENT_SIBLING_HIT, /* and these a sibling's name */
    EVENT_SIBLING_MISS,
    EVENT_SIBLING_SLOW,
    EVENT_SIBLING_UNREACHABLE,
    EVENT_SERVED, /* and this "BYTES URL", of a copy that came from a sibling */
    EVENT_HITS,   /* feed_hits() makes this */
} event_kind;

/* From any thread. While peerd is down or slow, events are dropped: only budget is lost. */
void feed_event(event_kind kind, const char *text);
/* The same. They wait for other news, or for half a second. */
void feed_hits(const char *name, uint32_t count);

/* From any thread: there is something to send within 20 ms. */
void feed_note_news(void);
/* From any thread: sends what is queued without waiting for the next round. */
void feed_wake(void);
/* From any thread: peerd may have restarted. */
void feed_check_peerd(void);

void feed_count(counter which);
/* Counts the reason, and tells peerd which object it applied to. */
void feed_unshared(counter reason, const char *name);
/* That of the active VCL, or 0 if it is not peered. */
void feed_set_vcl_id(uint64_t id);

#endif
