/* Follows Varnish's object events: decides what siblings may have, and keeps the inventory. */
#ifndef VMOD_OBJECTS_H
#define VMOD_OBJECTS_H

void objects_subscribe(void);
void objects_unsubscribe(void);

#endif
