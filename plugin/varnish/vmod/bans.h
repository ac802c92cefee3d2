/*
 * A record of this Varnish's bans, however they were issued. Varnish forgets a ban once its own
 * objects have been tested, but a sibling's older copy can still arrive after that.
 */
#ifndef VMOD_BANS_H
#define VMOD_BANS_H

#include "plugin/client/peerd_client.h"
#include "plugin/varnish/vmod/module.h"

/* `on_ban` is called after each ban. False if bans cannot be followed. */
bool bans_open(void (*on_ban)(void));
void bans_close(void);

/*
 * A place in one Varnish's sequence of bans. A ban reaches the siblings a little late, so they
 * would reject a copy that its own node fetched just after it, unless both carry their marks.
 */
typedef struct ban_mark {
    uint64_t varnish; /* random, and below 2^48; 0 if unknown */
    uint64_t serial;
} ban_mark;

/* The mark of a fetch that begins now. */
ban_mark bans_mark(void);

/* Whether the record, which is bounded, has every ban after this time. */
bool bans_are_known_since(vtim_mono time);
/* The time of the first ban after `since`, and not before `mark`, that matches the object, or 0. */
vtim_mono bans_find_match(const struct busyobj *bo, vtim_mono since, ban_mark mark);

/*
 * Bans from the thread of this name are siblings', and are not reported back. A name holds for a
 * second copy of the module too, which is loaded during an upgrade.
 */
#define SIBLINGS_BANS_THREAD "peerd-control"

/* From that thread: issues what a sibling's bans_send() sent. False if it is invalid here. */
bool bans_apply(const char *text);

/* The feed's side. */

/* Queues a batch of the bans that peerd has not confirmed. Returns whether more remain. */
bool bans_send(peerd_client *client);
/* peerd has applied what was sent. */
void bans_confirm(void);

#endif
