/*
 * Tells peerd why a file has gone. nginx takes an entry that it evicts out of its index, and does
 * not notice a file that someone else deletes.
 */
#ifndef PLUGIN_NGINX_MODULE_REMOVALS_H
#define PLUGIN_NGINX_MODULE_REMOVALS_H

#include "plugin/nginx/module/subject.h"

/* For the master, whenever it has read its configuration. */
void removals_note_start(void);

/* Takes a notice. False if it is about something else. */
bool removals_take_notice(const main_settings *settings, slice notice);
/* For a request that has found no file, before it asks for a sibling's. */
void removals_check_miss(const miss_subject *subject, const ngx_http_cache_t *cache);

#endif
