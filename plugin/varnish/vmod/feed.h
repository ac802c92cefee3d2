/* The thread that tells peerd of objects and requests, so that no worker ever writes to it. */
#ifndef VMOD_FEED_H
#define VMOD_FEED_H

#include <stdbool.h>

/* Starts the thread, or moves it to this socket. Only one thread may call these two. */
bool feed_start(const char *socket_path);
void feed_stop(void);

typedef enum note_kind {
    NOTE_HIT, /* these two have a URL */
    NOTE_MISS,
    NOTE_SIBLING_HIT, /* and these a sibling's name */
    NOTE_SIBLING_MISS,
} note_kind;

/* From any thread. Notes are dropped while peerd is away or behind, which costs only budget. */
void feed_note(note_kind kind, const char *text);

#endif
